// The slopes of an American price in its factor loadings and its interest, from one more march.
//
// In principal axes these enter only through the value of exercising. So each slope is that of the payoff, weighed by
// the chance that the holder stops at each node. The march back from maturity marks the exercise on a tape, and its
// transpose carries those chances from the spot to maturity. gpu_hoc/engine/flat/slopes.py has the same slopes from
// bumps.

// An American contract with no events and no ridge, whose steps are all explicit.
template <int D, int Kind>
struct AdjointMarcher : Marcher<D, Task::MARCH_PRINCIPAL_AXES> {
  using Base = Marcher<D, Task::MARCH_PRINCIPAL_AXES>;
  using Base::arena, Base::grid, Base::march, Base::scratch, Base::team, Base::values;
  Mark* tape;  // the end of what is written, or of what is still to be read
  Receipts<D, Pack> early;

  HOC AdjointMarcher(Team& of, const March& what, const Arena& workspace) : Base(of, what, workspace) {
    long long marks = 0;
    HOC_ROLLED
    for (int s = 0; s < march.stage_count; ++s)
      marks += Grid<D>{(int)march.stages[s].points, 0, 0, 0}.on_tape((long long)march.stages[s].steps);
    tape = (Mark*)arena.take(marks / 4);
  }

  HOC_APART void step_back(const Stage& stage) {
    for (int done = 0, steps; done < stage.steps && !team.cancelled(); done += steps) {
      steps = (int)min_of(stage.steps - done, tile_steps(D));
      filter_steps<D, Kind, true>(team, march.in(stage), grid, scratch.terms, scratch.taps,
                                  stage.start - done * stage.dt, stage.dt, steps, values, scratch.spare, tape);
      if (steps & 1) swap_grids(values, scratch.spare);
      tape += grid.on_tape(steps);
    }
  }

  HOC_APART void move_on_to(const Stage& stage) {
    if (stage.points == grid.points && stage.h == grid.h) return;
    regrid_back(team, grid, stage, values, scratch.spare);
    grid.points = (int)stage.points, grid.h = stage.h;
    tabulate_terms(team, march.in(stage), grid, scratch.terms);
    tabulate_taps(team, grid, scratch.taps);
    team.sync();
  }

  HOC_APART void step_on(const Stage& stage) {
    const Contract& contract = march.in(stage);
    const Stopping<D, Kind> stopping{contract, grid, scratch.terms, stage.dt, Yields<D>(contract, stage.dt), early};
    tape -= grid.on_tape(1);
    stop_at(team, stopping, tape, stage.start - stage.steps * stage.dt, values);
    for (int left = (int)stage.steps, steps; left > 1 && !team.cancelled(); left -= steps) {
      steps = (int)min_of(left - 1, tile_steps(D));
      spread_steps<D, Kind, true>(team, stopping, scratch.taps, tape, stage.start - left * stage.dt, steps,
                                  values, scratch.spare);
      if (steps & 1) swap_grids(values, scratch.spare);
      tape -= grid.on_tape(steps);
    }
    spread_steps<D, Kind, false>(team, stopping, scratch.taps, tape, 0, 1, values, scratch.spare);
    swap_grids(values, scratch.spare);
  }

  HOC_APART void write_slopes(double* out) {
    const Contract& contract = march.records[0];
    Receipts<D, double> last;
    double slopes[D * D + 1] = {}, *partial = arena.take((D * D + 1) * team.size);
    receive_at_maturity(team, contract, grid, march.stages[0].head_start != 0, arena, values, scratch.spare,
                        last);
    early.into(contract, slopes, [](Pack lanes) { return lane_sum(lanes); });
    last.into(contract, slopes, [](double value) { return value; });
    add_up(team, slopes, partial, out);
  }

  HOC void there_and_back(int keep, double* out) {
    HOC_ROLLED
    for (int s = 0; s < march.stage_count; ++s) {
      this->move_to(march.stages[s]);
      if (s == 0) this->start(out);
      step_back(march.stages[s]);
    }
    this->write(keep, out);
    grid.each_row(team, [&](int j, int l) {
      const int centre = grid.points / 2;
      const bool middle = (D < 2 || j == centre) && (D < 3 || l == centre);
      team.along(0, grid.tape_pitch(), [&](int i) { values[grid.offset(j, l) + i] = middle && i == centre; });
    });
    team.sync();
    HOC_ROLLED
    for (int s = march.stage_count - 1; s >= 0 && !team.cancelled(); --s) {
      move_on_to(march.stages[s]);
      step_on(march.stages[s]);
    }
    if (!team.cancelled()) write_slopes(out + cube<D>(keep));
  }
};

// Each contract's result is its window of nodes and then its slopes.
template <int D>
HOC void march_all_with_slopes(Team& team, const Job& job, int first, int stride, Arena arena) {
  HOC_ROLLED
  for (int number = first; number < job.count && !team.cancelled(); number += stride) {
    const March march = job.march(number);
    double* out = job.out + (long long)number * (cube<D>(job.keep) + D * D + 1);
    // On one asset all underlyings are the same, and a minimum of signed terms would have a ridge.
    if (D == 1 || Payoff(march.records[0]).curved())
      AdjointMarcher<D, UnderlyingKind::SUM>(team, march, arena).there_and_back(job.keep, out);
    else if constexpr (D > 1)
      AdjointMarcher<D, UnderlyingKind::MAX>(team, march, arena).there_and_back(job.keep, out);
  }
}
