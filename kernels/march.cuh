// A contract's whole march, from its payoff to today; gpu_hoc/scheme/csr_march.py is the twin.

HOC void swap_grids(double*& a, double*& b) {
  double* old = a;
  a = b;
  b = old;
}

// Moves u to the grid of the next stage, whose spacing is the same or half, one axis at a time.
template <int D>
HOC_APART void regrid(Team& team, Grid<D>& grid, const Stage& stage, double*& u, double*& spare) {
  const int n = (int)stage.points, old = grid.points, halve = stage.h < grid.h;
  for (int axis = 0; axis < D; ++axis) {
    const int gap = grid.stride(axis);
    const double* from = u;
    double* to = spare;
    team.rows(D < 2 ? 1 : axis >= 1 ? n : old, D < 3 ? 1 : axis >= 2 ? n : old, [&](int j, int l) {
      const auto resample = [&](int i, int node) {
        const int fine = node - n / 2 + (old / 2 << halve);
        const double* p = from + grid.offset(j, l) + i + ((fine >> halve) - node) * gap;
        to[grid.offset(j, l) + i] = fine & halve ? (9 * (p[0] + p[gap]) - p[-gap] - p[2 * gap]) / 16 : p[0];
      };
      if (axis == 0)
        team.along(0, n, [&](int i) { resample(i, i); });
      else
        team.along(0, n, [&](int i) { resample(i, axis == 1 ? j : l); });
      team.along(n, (n + 7) / 8 * 8, [&](int i) { to[grid.offset(j, l) + i] = 0; });
    });
    team.sync();
    swap_grids(u, spare);
  }
  grid.points = n;
  grid.h = stage.h;
}

// The payoff as it stands, for the study of what smoothing gains.
template <int D>
HOC void sample_payoff(Team& team, const Contract& contract, const Grid<D>& grid, const double* terms,
                       double* u) {
  grid.each_row(team, [&](int j, int l) {
    team.along(0, grid.pitch, [&](int i) { u[grid.offset(j, l) + i] = 0; });
  });
  team.sync();
  project(team, contract, grid, Obstacle<D>(contract, grid, terms, 1), u);
}

template <int D>
HOC void product_step(Team& team, const Contract& contract, const Grid<D>& grid, const Stage& stage,
                      const Obstacle<D>& obstacle, double* taps, double*& u, double*& spare) {
  const bool exercise = stage.exercise == EVERY_STEP;
  if (fabs(3 * stage.dt - grid.h * grid.h) > 1e-14 * grid.h * grid.h) {
    tridiagonal_step(team, grid, stage.dt, taps + 2 * grid.pitch, u);
    if (exercise) project(team, contract, grid, obstacle, u);
    return;
  }
  const int combine = combination(contract);
  if (!exercise) filter_step<D, NO_EXERCISE>(team, grid, taps, obstacle, u, spare);
  else if (combine == BASKET) filter_step<D, BASKET>(team, grid, taps, obstacle, u, spare);
  else if (combine == MAXIMUM) filter_step<D, MAXIMUM>(team, grid, taps, obstacle, u, spare);
  else filter_step<D, MINIMUM>(team, grid, taps, obstacle, u, spare);
  swap_grids(u, spare);
}

enum Scheme { PAYOFF_ONLY, PRODUCT, COUPLED };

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
  double* older = extra + (Kind == COUPLED ? 2 * size : 0);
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
      if (Kind == PAYOFF_ONLY) break;

      [[maybe_unused]] CoupledStep coupled;
      if constexpr (Kind == COUPLED) sound = coupled.prepare(team, contract, grid.h, stage.dt, taps);
      for (int step = 0; step < stage.steps && sound; ++step) {
        const double t = stage.start - (step + 1) * stage.dt;
        const Obstacle<D> obstacle(contract, grid, terms, t);
        if constexpr (Kind == COUPLED) {
          sound = coupled.advance(team, grid, step, u, older, spare, extra, extra + size);
          if (stage.exercise == EVERY_STEP) project(team, contract, grid, obstacle, u);
        } else {
          product_step(team, contract, grid, stage, obstacle, taps, u, spare);
        }
        if (D > 1 && stage.exercise == EVERY_STEP && combination(contract) == MINIMUM)
          lift_ridges(team, contract, grid, obstacle, t, stage.dt, u);
        if (stage.exercise == ON_DATE && step + 1 == stage.steps)
          exercise_on_date(team, contract, grid, obstacle, D > 1 && Kind == PRODUCT ? OBLIQUE_WIDTH : 1, u, spare);
        if (team.cancelled()) return;
      }
    }
    const int keep = job.keep, corner = grid.points / 2 - keep / 2;
    double* out = job.out + (long long)number * cube<D>(keep);
    team.rows(D > 1 ? keep : 1, D > 2 ? keep : 1, [&](int j, int l) {
      const int row = grid.offset(D > 1 ? corner + j : 0, D > 2 ? corner + l : 0) + corner;
      team.along(0, keep, [&](int i) { out[(l * keep + j) * keep + i] = sound ? u[row + i] : nan(""); });
    });
    team.sync();
  }
}
