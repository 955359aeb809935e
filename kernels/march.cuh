// A contract's whole march, from its payoff to today; gpu_hoc/scheme/csr_march.py is the twin.

// Moves u to the grid of the next stage, whose spacing is the same or half, one axis at a time.
template <int D>
HOC_APART void regrid(Team& team, const Grid<D>& grid, const Stage& stage, double*& u, double*& spare) {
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
}

// The payoff as it stands, for the study of what smoothing gains.
template <int D>
HOC void sample_payoff(Team& team, const Contract& contract, const Grid<D>& grid, const double* terms, double* u) {
  const Obstacle<D> obstacle(contract, grid, terms, 1);
  grid.each_row(team, [&](int j, int l) {
    const Obstacle<D> row = obstacle.on_row(j, l);
    team.along(0, grid.pitch, [&](int i) {
      u[grid.offset(j, l) + i] = i < grid.points ? Payoff(contract).value(row.excess(contract, i, 0)) : 0;
    });
  });
  team.sync();
}

// Takes up to `most` steps of a stage back from time t, and returns how many.
template <int D>
HOC int principal_axes_steps(Team& team, const Contract& contract, const Grid<D>& grid, double t, double dt, int most,
                             bool american, const double* terms, double* taps, double*& u, double*& spare) {
  if (fabs(3 * dt - grid.h * grid.h) > 1e-14 * grid.h * grid.h) {
    tridiagonal_step(team, grid, dt, taps + 2 * grid.pitch, u);
    if (american) project(team, contract, grid, terms, t - dt, dt, u);
    return 1;
  }
  const Payoff payoff(contract);
  // A ridge needs attention after every step.
  const int steps = american && payoff.has_ridge() ? 1 : most < tile_steps(D) ? most : tile_steps(D);
  const auto filter = [&](auto kind) {
    filter_steps<D, decltype(kind)::value>(team, contract, grid, terms, taps, t, dt, steps, u, spare);
  };
  if (american)
    payoff.with_signed_kind(filter);
  else
    filter(Count<NO_EXERCISE>{});
  if (steps & 1) swap_grids(u, spare);
  return steps;
}

// What a march takes from its arena, besides the states. Only asset axes use `older`, `rhs` and `bound`.
struct Scratch {
  double *spare, *older, *rhs, *bound, *terms, *taps;
};

// One state's steps. Returns false if a solve stalls or the work is cancelled.
template <int D, int Which>
HOC bool run_steps(Team& team, const Contract& contract, const Grid<D>& grid, const Stage& stage, bool american,
                   double*& u, Scratch& scratch) {
  constexpr bool ASSET_AXES = Which == Task::MARCH_ASSET_AXES;
  bool sound = true;
  [[maybe_unused]] AssetAxesStep step;
  if constexpr (ASSET_AXES) sound = step.prepare(team, contract, grid, stage.dt, scratch.taps);
  for (int done = 0; done < stage.steps && sound;) {
    if constexpr (ASSET_AXES)
      sound = step.advance(team, grid, done++, u, scratch.older, scratch.spare, scratch.rhs, scratch.bound);
    else
      done += principal_axes_steps(team, contract, grid, stage.start - done * stage.dt, stage.dt,
                                   (int)stage.steps - done, american, scratch.terms, scratch.taps, u, scratch.spare);
    const double t = stage.start - done * stage.dt;
    const auto obstacle = [&] { return Obstacle<D>(contract, grid, scratch.terms, t); };
    if (ASSET_AXES && american) project(team, contract, grid, scratch.terms, t, stage.dt, u);
    if (D > 1 && american && Payoff(contract).has_ridge())
      lift_ridges(team, contract, grid, obstacle(), t, stage.dt, u);
    sound = sound && !team.cancelled();
  }
  return sound;
}

template <int D>
HOC void start_from_payoff(Team& team, const Contract& contract, const Grid<D>& grid, bool spline, Arena arena, States& states,
                           const Scratch& scratch) {
  states.each([&](int, double*& u) {
    if (contract.spacing[0] > 0)
      smooth_payoff(team, contract, grid, spline, arena, u, scratch.spare);
    else
      sample_payoff(team, contract, grid, scratch.terms, u);
  });
}

// Marches the contracts first, first + stride, ... and writes the middle keep^D nodes of each state.
// A contract whose solve stalls, or whose payoff or event is unknown, comes back as NaN.
template <int D, int Which>
HOC void march(Team& team, const Job& job, int first, int stride, Arena arena) {
  int widest = 0;
  for (int s = 0; s < job.stage_count; ++s) widest = (int)max_of(widest, job.stages[s].points);
  const int pitch = (widest + 2 * MARGIN + 7) / 8 * 8;
  const long long size = (long long)pitch * cube<D - 1>(widest), extra = Which == Task::MARCH_ASSET_AXES ? size : 0;
  States states{{}, (int)job.stages[0].states};
  states.each([&](int, double*& u) { u = arena.take(size); });
  Scratch scratch{arena.take(size),  arena.take(extra),         arena.take(extra),
                  arena.take(extra), arena.take(D * D * pitch), arena.take(3 * pitch + 32)};

  for (int number = first; number < job.count; number += stride) {
    Grid<D> grid{(int)job.stages[0].points, pitch, pitch * widest, job.stages[0].h};
    bool sound = Payoff(job.contract(number, job.stages[0])).known();
    for (int s = 0; s < job.stage_count && sound; ++s) {
      const Stage& stage = job.stages[s];
      const Contract& contract = job.contract(number, stage);
      const bool moved = stage.points != grid.points || stage.h != grid.h;
      if (moved) {
        states.each([&](int, double*& u) { regrid(team, grid, stage, u, scratch.spare); });
        grid.points = (int)stage.points;
        grid.h = stage.h;
      }
      if (moved || s == 0) {
        tabulate_terms(team, contract, grid, scratch.terms);
        if (Which == Task::MARCH_PRINCIPAL_AXES) tabulate_taps(team, grid, scratch.taps);
        team.sync();
      }
      if (s == 0) start_from_payoff(team, contract, grid, stage.head_start != 0, arena, states, scratch);
      if constexpr (Which != Task::SMOOTH) {
        states.each([&](int state, double*& u) {
          sound = sound && run_steps<D, Which>(team, contract, grid, stage, stage.american && state == 0, u, scratch);
        });
        if (sound && stage.event != EventKind::NONE) {
          const Obstacle<D> obstacle(contract, grid, scratch.terms, stage.start - stage.steps * stage.dt);
          const bool oblique = D > 1 && Which == Task::MARCH_PRINCIPAL_AXES;
          sound = apply_event((int)stage.event, team, contract, grid, obstacle, oblique, states, scratch.spare);
        }
      }
    }
    if (team.cancelled()) return;
    const int keep = job.keep, corner = grid.points / 2 - keep / 2;
    states.each([&](int state, double*& u) {
      double* out = job.out + ((long long)number * states.count + state) * cube<D>(keep);
      team.rows(D > 1 ? keep : 1, D > 2 ? keep : 1, [&](int j, int l) {
        const int row = grid.offset(D > 1 ? corner + j : 0, D > 2 ? corner + l : 0) + corner;
        team.along(0, keep, [&](int i) { out[(l * keep + j) * keep + i] = sound ? u[row + i] : not_a_number(); });
      });
    });
    team.sync();
  }
}
