// Steps back through one period, and the loop over a program; gpu_hoc/scheme/adi/march.py is the twin.

template <int D>
struct AdiMarch : AdiGrids<D> {
  using Grids = AdiGrids<D>;
  using Grids::axes, Grids::box, Grids::claims, Grids::live, Grids::slot, Grids::spare, Grids::team, Grids::terms,
      Grids::tile, Grids::wholes;
  const Run& run;
  // Time steps from maturity: those so far, and those of this turn. An event goes with the step that follows it.
  int steps_so_far = 0, first_step = 0, end_step = 1 << 30;

  HOC AdiMarch(Team& own, const Run& of, Arena arena) : Grids(own, of, arena), run(of) {}

  // For the solves along an axis.
  HOC double* scratch() const { return PACK > 1 ? tile : spare[2]; }

  // With `at_once`, which is for one asset, the first solver gives the whole change of a step.
  HOC_APART void prepare(double share, double passed, bool all, bool at_once) {
    const auto stale = [&](int k) { return all || (list_length(*axes[k].motion) && axes[k].motion->slide != 0); };
    HOC_ROLLED
    for (int k = 0; k < D; ++k)
      if (stale(k)) tabulate_coefficients(team, axes[k], share, passed);
    team.sync();
    team.each(4 * D, [&](int item) {
      const int k = item / 4, claim = item / 2 % 2, implicit = item % 2;
      if (!stale(k) || !live(claim) || (at_once && implicit)) return;
      factor_solver(axes[k], axes[k].ranges[claim], implicit || at_once ? 0.5 : 0, implicit,
                    axes[k].solver(claim, implicit));
    });
    HOC_ROLLED
    for (int item = 0; item < 2 * D && D > 1; ++item)
      if (stale(item / 2) && live(item % 2)) tabulate_differences(team, axes[item / 2], item % 2);
    team.sync();
  }

  // Leaves in spare[0] what an explicit step would add.
  HOC void explicit_change(int claim, const double* u) {
    const Box<D> nodes = box(claim);
    solve_rows(team, nodes, axes[0].solver(claim, 0), u, spare[0], scratch());
    if constexpr (D > 1) {
      HOC_ROLLED
      for (int k = 1; k < D; ++k)
        solve_columns<D, true>(team, nodes, k, axes[k].solver(claim, 0), u, spare[0], 1, scratch());
      add_mixed(team, nodes, axes, claim, &run.correlation01, 1, u, spare[0], spare[2], spare[3]);
    }
  }

  // From that change: Craig and Sneyd's step, or with `damped` half a step of implicit Euler.
  HOC void finish_step(int claim, double* u, bool damped, bool at_once) {
    const Box<D> nodes = box(claim);
    double *change = spare[0], *solved = spare[1], *middle = scratch();
    const double factor = damped ? 0.5 : 1;
    if constexpr (D == 1) {
      if (!at_once) solve_rows(team, nodes, axes[0].solver(claim, 1), change, change, middle);
      nodes.each_node(team, [&](int place, const int*) HOC_LAMBDA { u[place] += factor * change[place]; });
      team.sync();
    } else {
      HOC_ROLLED
      for (int corrector = damped; corrector < 2; ++corrector) {
        solve_rows(team, nodes, axes[0].solver(claim, 1), change, solved, middle);
        HOC_ROLLED
        for (int k = 1; k < D - corrector; ++k)
          solve_columns<D, false>(team, nodes, k, axes[k].solver(claim, 1), solved, solved, 1, middle);
        if (corrector)
          solve_columns<D, true>(team, nodes, D - 1, axes[D - 1].solver(claim, 1), solved, u, factor, middle);
        else
          add_mixed(team, nodes, axes, claim, &run.correlation01, 0.5, solved, change, spare[2], spare[3]);
      }
    }
  }

  HOC_APART void step(int number, bool damped, bool at_once) {
    explicit_change(number % 2, slot(number));
    finish_step(number % 2, slot(number), damped, at_once);
  }

  // Slot 1, where what it is a difference from has risen by `rise`, or by the grid `lift`, other than by the equation.
  HOC_APART void step_with_moving_walls(const TermsNow<D>& now, bool exercisable, double rise, const double* lift,
                                        bool damped) {
    double* u = slot(1);
    const auto wall_value = [&](const int* node) { return exercisable ? now.on_wall(node) : 0; };
    explicit_change(1, u);
    this->each_on_walls([&](int place, const int* node) {
      spare[0][place] = (wall_value(node) + (lift ? lift[place] : rise) - u[place]) * (damped ? 2 : 1);
    });
    finish_step(1, u, damped, false);
    box(1).each_node(team, [&](int place, const int*) HOC_LAMBDA { u[place] -= lift ? lift[place] : rise; });
    team.sync();
    this->each_on_walls([&](int place, const int* node) { u[place] = wall_value(node); });
  }

  // Leaves in spare[0] what exercise on the ridges adds to a slot. The run's last slot takes the kink through the step.
  HOC_APART void lift_ridges(const TermsNow<D>& now, double share, int number, bool damped) {
    const Box<D> nodes = box(number);
    double *kink = slot((int)run.slots - 1), *lift = spare[0], start[D];
    HOC_UNROLL
    for (int k = 0; k < D; ++k) start[k] = now.amount[k] * exp(share * (now.forgone[k] - list_of(*terms)[3 * k + 1]));
    nodes.each_node(team, [&](int place, const int* node) HOC_LAMBDA {
      double least = NO_LEVEL;
      HOC_UNROLL
      for (int k = 0; k < D; ++k) least = min_of(least, start[k] * axes[k].row(Axis::SPOT)[node[k]]);
      kink[place] = least;
    });
    team.sync();
    explicit_change(number, kink);
    finish_step(number, kink, damped, false);
    nodes.each_node(team, [&](int place, const int*) HOC_LAMBDA { lift[place] = 0; });
    team.sync();
    HOC_ROLLED
    for (int pair = 0; pair < D * (D - 1) / 2; ++pair) {
      const int a = pair / 2, b = pair ? 2 : 1, along = axes[a].motion->variance >= axes[b].motion->variance ? a : b;
      lift_across_ridge(team, nodes, now, along, a + b - along, slot(number), kink,
                        [&](int place, double value) { lift[place] = value; });
    }
    team.sync();
  }

  HOC_APART void exercise_now(const TermsNow<D>& now, double share, int number, bool damped, double* lift) {
    const Box<D> nodes = box(number);
    double* u = slot(number);
    if (now.kind == UnderlyingKind::SUM) exercise_after_step<D, UnderlyingKind::SUM>(team, nodes, now, share, u, lift);
    if constexpr (D > 1) {
      if (now.kind == UnderlyingKind::MAX)
        exercise_after_step<D, UnderlyingKind::MAX>(team, nodes, now, share, u, lift);
      if (now.kind != UnderlyingKind::MIN) return;
      const auto add_ridges = [&](double* to) {
        nodes.each_node(team, [&](int place, const int*) HOC_LAMBDA { to[place] += spare[0][place]; });
        team.sync();
      };
      lift_ridges(now, share, number, damped);
      add_ridges(u);
      exercise_after_step<D, UnderlyingKind::MIN>(team, nodes, now, share, u, lift);
      if (lift) add_ridges(lift);
    }
  }

  // With American exercise or a rebate. A knock-in's twin is slot 0, and slot 2 holds what exercise adds to it.
  HOC_APART void step_option(const Period& period, double passed, double share, bool damped, bool at_once) {
    const TermsNow<D> now(*terms, axes, passed + share);
    double* lift = wholes && claims ? slot(2) : nullptr;
    if (wholes) {
      step(0, damped, at_once);
      exercise_now(now, share, 0, damped, lift);
    }
    if (!claims) return;
    const bool exercisable = period.american && !wholes;
    step_with_moving_walls(now, exercisable, now.rebate - TermsNow<D>(*terms, axes, passed).rebate, lift, damped);
    if (!exercisable) return;
    exercise_now(now, share, 1, damped, nullptr);
    this->each_on_walls([&](int place, const int* node) { slot(1)[place] = now.on_wall(node); });
  }

  HOC int steps_of(const Period& period) const { return (int)ceil(period.steps * run.steps); }

  HOC_APART void march(const Period& period) {
    const int steps = steps_of(period), first = clamped(first_step - steps_so_far, 0, steps);
    const int end = clamped(end_step - steps_so_far, 0, steps);
    steps_so_far += steps;
    const double share = 1.0 / steps;
    const bool option = period.american || period.rebate, at_once = D == 1 && !(option && claims);
    HOC_ROLLED
    for (int n = first; n < end && !team.cancelled(); ++n) {
      prepare(share, (n + 0.5) * share, n == first, at_once);
      const bool damped = n == 0 && period.damped;
      HOC_ROLLED
      for (int half = 0; half <= damped; ++half) {
        if (option) step_option(period, (n + 0.5 * half) * share, damped ? share / 2 : share, damped, at_once);
        HOC_ROLLED
        for (int number = 0; number < this->slot_count() && !option; ++number)
          if (live(number)) step(number, damped, at_once);
      }
    }
  }

  // What an earlier turn's instruction has left outside the workspace.
  HOC_APART void recall(int kind, const double* record) {
    const Mesh* mesh = (const Mesh*)record;
    const Keep* kept = (const Keep*)record;
    if (kind == Instruction::MESH) (Nodes&)axes[(int)mesh->axis] = Nodes(*mesh, run.level);
    if (kind == Instruction::KEEP) wholes = (int)kept->wholes, claims = (int)kept->claims;
  }

  // Each turn takes an equal share of the steps.
  HOC_APART void choose_steps(const double* table) {
    double steps = 0;
    HOC_ROLLED
    for (const double* at = table + (int)run.first; at < table + (int)run.end; at += 2 + (int)at[1])
      if ((int)at[0] == Instruction::PERIOD) steps += steps_of(*(const Period*)(at + 2));
    first_step = (int)(steps * run.turn / run.turns);
    if (run.turn + 1 < run.turns) end_step = (int)(steps * (run.turn + 1) / run.turns);
  }

  // False for an instruction that it does not know.
  HOC bool perform(int kind, const double* record) {
    if (kind == Instruction::MOTION)
      axes[(int)((const Motion*)record)->axis].motion = (const Motion*)record;
    else if (kind == Instruction::TERMS)
      terms = (const Terms*)record;
    else if (kind == Instruction::PERIOD)
      march(*(const Period*)record);
    else if (steps_so_far < first_step)
      recall(kind, record);
    else if (kind == Instruction::MESH)
      this->regrid(*(const Mesh*)record, run.level);
    else if (kind == Instruction::KEEP)
      this->keep(*(const Keep*)record, (int)run.slots);
    else if (kind == Instruction::PAY)
      this->pay(*(const Pay*)record);
    else if (kind == Instruction::SETTLE)
      this->settle(*(const Settle*)record);
    else if (kind == Instruction::EXERCISE)
      this->exercise();
    else if (kind == Instruction::REDEEM)
      this->redeem(*(const Redeem*)record);
    else if (kind == Instruction::KNOCK)
      this->knock(*(const Knock*)record);
    else
      return false;
    return true;
  }

  // `table` starts with the points to read.
  HOC void to_today(const double* table, int points, double* out) {
    bool sound = true;
    if (run.turns > 1) choose_steps(table);
    HOC_ROLLED
    for (const double* at = table + (int)run.first; at < table + (int)run.end && sound; at += 2 + (int)at[1]) {
      if (steps_so_far >= end_step) return;
      sound = perform((int)at[0], at + 2) && !team.cancelled();
    }
    if (run.turn + 1 < run.turns) return;
    constexpr int RESULTS = (D + 1) * (D + 2) / 2;
    team.each(points, [&](int point) {
      double* results = out + point * RESULTS;
      for (int n = 0; n < RESULTS; ++n) results[n] = sound ? 0 : not_a_number();
      HOC_ROLLED
      for (int claim = 0; claim < 2 && sound; ++claim)
        if (live(claim)) this->read(claim, table + D * point, results);
    });
    team.sync();
  }
};

// The runs first, first + stride, ... of a job, each read at `job.keep` points.
template <int D>
HOC void march_all_adi(Team& team, const Job& job, int first, int stride, Arena arena) {
  HOC_ROLLED
  for (int number = first; number < job.count && !team.cancelled(); number += stride) {
    double* out = job.out + (long long)number * job.keep * ((D + 1) * (D + 2) / 2);
    AdiMarch<D>(team, ((const Run*)job.contracts)[number], arena).to_today(job.table, job.keep, out);
  }
}
