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

// Prices the contracts first, first + stride, ... of a job that has one stage, with dt = h^2 / 3.
template <int D, bool Derivatives>
HOC void european(Team& team, const Job& job, int first, int stride, Arena arena) {
  constexpr int DEGREES = Derivatives ? 3 : 1, RESULTS = Derivatives ? (D + 1) * (D + 2) / 2 : 1;
  const int n = (int)job.stages[0].points, pitch = (n + 2 * MARGIN + 7) / 8 * 8;
  const Grid<D> grid{n, pitch, 0, job.stages[0].h};
  double* cubics = arena.take(DEGREES * pitch * CELL_FIELDS);
  march_weights(team, grid, (int)job.stages[0].steps, DEGREES, arena, cubics);
  double* power = arena.take(D * pitch);
  double* tails = arena.take(DEGREES * (D + 1) * pitch);
  double* partial = arena.take(RESULTS * team.size);

  for (int number = first; number < job.count; number += stride) {
    const Contract& contract = job.contracts[number];
    Pencil<D> pencil;
    pencil.prepare(team, contract, grid, power);
    team.sync();
    integrate_tails(team, contract, pencil, grid.h, DEGREES, cubics, tails);
    team.sync();

    double totals[RESULTS] = {};
    LineSums<D, DEGREES, RESULTS>{contract, pencil, grid, cubics, tails}.add(team, totals);
    add_up(team, totals, partial, job.out + (long long)number * RESULTS);
  }
}
