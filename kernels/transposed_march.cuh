// European contracts in principal axes, by the transpose of the march.
//
// The march is linear and factors by axis, so the value at the spot is a weighted sum of the
// smoothed payoff, with weights that one march along one axis gives for the whole batch.
// Swapping that sum with the smoothing integral leaves a few table look-ups for each line.

// Adds up `totals` over the team in a fixed order, so that a result is repeatable.
template <int Results>
HOC void add_up(Team& team, const double (&totals)[Results], double* partial, double* out) {
  HOC_UNROLL
  for (int r = 0; r < Results; ++r) partial[r * team.size + team.rank] = totals[r];
  team.sync();
  for (int gap = 1; gap < team.size; gap *= 16) {
    if (team.rank % (16 * gap) == 0)
      for (int r = 0; r < Results; ++r) HOC_ROLLED
    for (int other = team.rank + gap; other < team.rank + 16 * gap && other < team.size; other += gap)
      partial[r * team.size + team.rank] += partial[r * team.size + other];
    team.sync();
  }
  team.each(Results, [&](int r) { out[r] = partial[r * team.size]; });
  team.sync();
}

template <int D, bool Derivatives>
struct TransposedMarch {
  static constexpr int DEGREES = Derivatives ? 3 : 1, RESULTS = Derivatives ? (D + 1) * (D + 2) / 2 : 1;

  static HOC Grid<D> grid(int points, double h) { return {points, (points + 2 * MARGIN + 7) / 8 * 8, 0, h}; }

  // One contract's value and derivatives, from the weights that march_weights() left in `cubics`.
  static HOC void sum(Team& team, const Contract& contract, const Grid<D>& grid, const double* cubics, Arena arena,
                      double* out) {
    Pencil<D> pencil;
    pencil.prepare(team, contract, grid, !Payoff(contract).curved(), arena.take(D * grid.pitch));
    double* tails = arena.take(DEGREES * (D + 1) * grid.pitch);
    team.sync();
    integrate_tails(team, contract, pencil, grid.h, DEGREES, cubics, tails);
    team.sync();

    double totals[RESULTS] = {};
    LineSums<D, DEGREES, RESULTS>{contract, pencil, grid, cubics, tails}.add(team, totals);
    if (!Payoff(contract).known()) totals[0] = not_a_number();
    add_up(team, totals, arena.take(RESULTS * team.size), out);
  }

  // Prices the contracts first, first + stride, ... of a job. Each has one stage, with dt = h^2 / 3.
  static HOC void price_all(Team& team, const Job& job, int first, int stride, const Arena workspace) {
    const Stage* weighed = nullptr;
    for (int number = first; number < job.count; number += stride) {
      const March march = job.march(number);
      const Grid<D> nodes = grid((int)march.stages[0].points, march.stages[0].h);
      Arena arena = workspace;
      double* cubics = arena.take(DEGREES * nodes.pitch * CELL_FIELDS);
      if (march.stages != weighed) march_weights(team, nodes, (int)march.stages[0].steps, DEGREES, arena, cubics);
      weighed = march.stages;
      sum(team, march.in(march.stages[0]), nodes, cubics, arena, job.out + (long long)number * RESULTS);
    }
  }
};
