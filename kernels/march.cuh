// A contract's whole march, from its payoff to today; gpu_hoc/scheme/csr_march.py is the twin.

// Moves u to the grid of the next stage, whose spacing is the same or half, one axis at a time.
template <int D>
HOC_APART void regrid(Team& team, Grid<D>& grid, const Stage& stage, double*& u, double*& spare) {
  const int n = (int)stage.points, old = grid.points;
  const bool halve = stage.h < grid.h;
  for (int axis = 0; axis < (halve ? D : 1); ++axis) {
    // A plain crop moves all axes in one pass.
    const int gap = grid.stride(axis), shift = old / 2 - n / 2, done = halve ? axis : D;
    const int first = 2 * (old / 2) - n / 2;  // where node 0 lies on the old grid, in half cells
    team.rows(D < 2       ? 1
              : done >= 1 ? n
                          : old,
              D < 3       ? 1
              : done >= 2 ? n
                          : old,
              [&](int j, int l) {
                const double* from = u + grid.offset(j, l);
                double* to = spare + grid.offset(j, l);
                const auto between = [&](const double* p) {
                  return (9 * (p[0] + p[gap]) - p[-gap] - p[2 * gap]) * (1. / 16);
                };
                const int node = axis == 1 ? j : l, half = first + node;
                if (!halve)
                  team.along(0, n, [&](int i) { to[i] = from[i + shift + grid.offset(D > 1, D > 2) * shift]; });
                else if (axis == 0)
                  team.along(0, n, [&](int i) {
                    to[i] = (first + i) & 1 ? between(from + (first + i) / 2) : from[(first + i) / 2];
                  });
                else if (half & 1)
                  team.along(0, n, [&](int i) { to[i] = between(from + (half / 2 - node) * gap + i); });
                else
                  team.along(0, n, [&](int i) { to[i] = from[(half / 2 - node) * gap + i]; });
                team.along(n, (n + 7) / 8 * 8, [&](int i) { to[i] = 0; });
              });
    team.sync();
    swap_grids(u, spare);
  }
  grid.points = n;
  grid.h = stage.h;
}

// The payoff as it stands, for the study of what smoothing gains.
template <int D>
HOC void sample_payoff(Team& team, const Contract& contract, const Grid<D>& grid, const double* terms, double* u) {
  grid.each_row(team, [&](int j, int l) { team.along(0, grid.pitch, [&](int i) { u[grid.offset(j, l) + i] = 0; }); });
  team.sync();
  project(team, contract, grid, Obstacle<D>(contract, grid, terms, 1), u);
}

// Takes up to `most` steps of a stage back from time t, and returns how many.
template <int D>
HOC int product_steps(Team& team, const Contract& contract, const Grid<D>& grid, const Stage& stage, double t, int most,
                      const double* terms, double* taps, double*& u, double*& spare) {
  const int combine = stage.exercise == EVERY_STEP ? combination(contract) : NO_EXERCISE;
  if (fabs(3 * stage.dt - grid.h * grid.h) > 1e-14 * grid.h * grid.h) {
    tridiagonal_step(team, grid, stage.dt, taps + 2 * grid.pitch, u);
    if (combine != NO_EXERCISE) project(team, contract, grid, Obstacle<D>(contract, grid, terms, t - stage.dt), u);
    return 1;
  }
  // A ridge needs attention after every step.
  const int steps = combine == MINIMUM ? 1 : most < tile_steps(D) ? most : tile_steps(D);
  const double dt = stage.dt;
  if (combine == NO_EXERCISE) filter_steps<D, NO_EXERCISE>(team, contract, grid, terms, taps, t, dt, steps, u, spare);
  if (combine == BASKET) filter_steps<D, BASKET>(team, contract, grid, terms, taps, t, dt, steps, u, spare);
  if (combine == MAXIMUM) filter_steps<D, MAXIMUM>(team, contract, grid, terms, taps, t, dt, steps, u, spare);
  if (combine == MINIMUM) filter_steps<D, MINIMUM>(team, contract, grid, terms, taps, t, dt, steps, u, spare);
  if (steps & 1) swap_grids(u, spare);
  return steps;
}

enum Scheme { PAYOFF_ONLY, PRODUCT, COUPLED };

// Returns false if a solve stalls or the work is cancelled. Only the coupled scheme uses `older`,
// and the two grids of `size` at `extra`.
template <int D, int Kind>
HOC bool run_stage(Team& team, const Contract& contract, const Grid<D>& grid, const Stage& stage, const double* terms,
                   double* taps, double*& u, double*& spare, [[maybe_unused]] double*& older,
                   [[maybe_unused]] double* extra, [[maybe_unused]] long long size) {
  bool sound = true;
  [[maybe_unused]] CoupledStep coupled;
  if constexpr (Kind == COUPLED) sound = coupled.prepare(team, contract, grid, stage.dt, taps);
  for (int done = 0; done < stage.steps && sound;) {
    if constexpr (Kind == COUPLED)
      sound = coupled.advance(team, grid, done++, u, older, spare, extra, extra + size);
    else
      done += product_steps(team, contract, grid, stage, stage.start - done * stage.dt, (int)stage.steps - done, terms,
                            taps, u, spare);
    const double t = stage.start - done * stage.dt;
    const auto obstacle = [&] { return Obstacle<D>(contract, grid, terms, t); };
    if (Kind == COUPLED && stage.exercise == EVERY_STEP) project(team, contract, grid, obstacle(), u);
    if (D > 1 && stage.exercise == EVERY_STEP && combination(contract) == MINIMUM)
      lift_ridges(team, contract, grid, obstacle(), t, stage.dt, u);
    if (stage.exercise == ON_DATE && done == stage.steps)
      exercise_on_date(team, contract, grid, obstacle(), D > 1 && Kind == PRODUCT ? OBLIQUE_WIDTH : 1, u, spare);
    sound = sound && !team.cancelled();
  }
  return sound;
}

// Marches the contracts first, first + stride, ... and writes the middle keep^D nodes of each.
// A contract whose solve stalls comes back as NaN.
template <int D, int Kind>
HOC void march(Team& team, const Job& job, int first, int stride, Arena arena) {
  int widest = 0;
  for (int s = 0; s < job.stage_count; ++s) widest = (int)fmax((double)widest, job.stages[s].points);
  const int pitch = (widest + 2 * MARGIN + 7) / 8 * 8;
  const long long size = (long long)pitch * cube<D - 1>(widest);
  double *u = arena.take(size), *spare = arena.take(size);
  double* extra = arena.take(Kind == COUPLED ? 3 * size : 0);
  [[maybe_unused]] double* older = extra + (Kind == COUPLED ? 2 * size : 0);
  double *terms = arena.take(D * D * pitch), *taps = arena.take(3 * pitch + 32);

  for (int number = first; number < job.count; number += stride) {
    const Contract& contract = job.contracts[number];
    Grid<D> grid{(int)job.stages[0].points, pitch, pitch * widest, job.stages[0].h};
    bool sound = true;
    for (int s = 0; s < job.stage_count && sound; ++s) {
      const Stage stage = job.stages[s];
      const bool moved = stage.points != grid.points || stage.h != grid.h;
      if (moved) regrid(team, grid, stage, u, spare);
      if (moved || s == 0) {
        tabulate_terms(team, contract, grid, terms);
        if (Kind == PRODUCT) tabulate_taps(team, grid, taps);
        team.sync();
      }
      if (s == 0 && contract.spacing[0] > 0) smooth_payoff(team, contract, grid, arena, u, spare);
      if (s == 0 && contract.spacing[0] == 0) sample_payoff(team, contract, grid, terms, u);
      if constexpr (Kind != PAYOFF_ONLY)
        sound = run_stage<D, Kind>(team, contract, grid, stage, terms, taps, u, spare, older, extra, size);
    }
    if (team.cancelled()) return;
    const int keep = job.keep, corner = grid.points / 2 - keep / 2;
    double* out = job.out + (long long)number * cube<D>(keep);
    team.rows(D > 1 ? keep : 1, D > 2 ? keep : 1, [&](int j, int l) {
      const int row = grid.offset(D > 1 ? corner + j : 0, D > 2 ? corner + l : 0) + corner;
      team.along(0, keep, [&](int i) { out[(l * keep + j) * keep + i] = sound ? u[row + i] : nan(""); });
    });
    team.sync();
  }
}
