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
  if (!is_explicit(grid.h, dt)) {
    tridiagonal_step(team, grid, dt, taps + 2 * grid.pitch, u);
    if (american) project(team, contract, grid, terms, t - dt, dt, false, u);
    return 1;
  }
  const Payoff payoff(contract);
  const int steps = most < tile_steps(D) ? most : tile_steps(D);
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

// What a march takes from its arena, besides its values. Only asset axes use `older`, `rhs` and `bound`.
struct Scratch {
  double *spare, *older, *rhs, *bound, *terms, *taps;
};

// A stage's steps. Returns false if a solve stalls or the work is cancelled.
template <int D, int Which>
HOC bool run_steps(Team& team, const Contract& contract, const Grid<D>& grid, const Stage& stage, bool american,
                   double*& u, Scratch& scratch) {
  constexpr bool ASSET_AXES = Which == Task::MARCH_ASSET_AXES;
  bool sound = true;
  [[maybe_unused]] AssetAxesStep step;
  if constexpr (ASSET_AXES) sound = step.prepare(team, contract, grid, stage.dt, scratch.taps);
  const bool ridged = D > 1 && american && Payoff(contract).has_ridge();
  for (int done = 0; done < stage.steps && sound;) {
    // Outside the loop these two would take registers that a GPU cannot spare.
    const bool restores = !ASSET_AXES && ridged && is_explicit(grid.h, stage.dt);
    // Exercise takes a pass of its own if it must wait until the ridges are restored, or is of the rare soft kind.
    const bool apart = american && (ASSET_AXES || restores || stage.soft);
    if constexpr (ASSET_AXES)
      sound = step.advance(team, grid, done++, u, scratch.older, scratch.spare, scratch.rhs, scratch.bound);
    else
      done += principal_axes_steps(team, contract, grid, stage.start - done * stage.dt, stage.dt,
                                   ridged || apart ? 1 : (int)stage.steps - done, american && !apart, scratch.terms,
                                   scratch.taps, u, scratch.spare);
    const double t = stage.start - done * stage.dt;
    if constexpr (D > 1 && !ASSET_AXES) {
      HOC_ROLLED
      for (int pair = 0; pair < 2 * D - 3 && restores; ++pair)
        restore_ridge(team, contract, grid, pair / 2, 1 + (pair > 0), t, stage.dt, u, scratch.spare);
    }
    if (apart) project(team, contract, grid, scratch.terms, t, stage.dt, stage.soft != 0, u);
    if (ridged && !restores)
      lift_ridges(team, contract, grid, Obstacle<D>(contract, grid, scratch.terms, t), t, stage.dt, u);
    sound = sound && !team.cancelled();
  }
  return sound;
}

// Calls body(node in u, node in a window) for the middle `keep` nodes of each axis.
template <int D, class Body>
HOC void each_in_window(const Team& team, const Grid<D>& grid, int keep, Body body) {
  const int corner = grid.points / 2 - keep / 2;
  team.rows(D > 1 ? keep : 1, D > 2 ? keep : 1, [&](int j, int l) {
    const int row = grid.offset(D > 1 ? corner + j : 0, D > 2 ? corner + l : 0) + corner;
    team.along(0, keep, [&](int i) { body(row + i, (l * keep + j) * keep + i); });
  });
}

template <int D>
HOC_APART void resume(Team& team, const Grid<D>& grid, const double* left, double* u) {
  grid.each_row(
      team, [&](int j, int l) { team.along(grid.points, grid.pitch, [&](int i) { u[grid.offset(j, l) + i] = 0; }); });
  each_in_window(team, grid, grid.points, [&](int node, int kept) { u[node] = left[kept]; });
  team.sync();
}

// One contract on its way. Its steps are compiled apart, so that on a GPU all this stays out of their registers.
template <int D, int Which>
struct Marcher {
  Team& team;
  const March march;
  Arena arena;
  double* values;
  Scratch scratch;
  Grid<D> grid;
  // False once a solve has stalled, or if the payoff or an event is unknown.
  bool sound;

  HOC_APART Marcher(Team& of, const March& what, const Arena& workspace) : team(of), march(what), arena(workspace) {
    int widest = 0;
    HOC_ROLLED
    for (int s = 0; s < march.stage_count; ++s) widest = (int)max_of(widest, march.stages[s].points);
    const int pitch = (widest + 2 * MARGIN + 7) / 8 * 8;
    const long long size = (long long)pitch * cube<D - 1>(widest), extra = Which == Task::MARCH_ASSET_AXES ? size : 0;
    values = arena.take(size);
    scratch = {arena.take(size),  arena.take(extra),         arena.take(extra),
               arena.take(extra), arena.take(D * D * pitch), arena.take(3 * pitch + 32)};
    grid = {(int)march.stages[0].points, pitch, pitch * widest, march.stages[0].h};
    sound = Payoff(march.records[0]).known();
  }

  HOC_APART void move_to(const Stage& stage) {
    const bool moved = stage.points != grid.points || stage.h != grid.h;
    if (moved) regrid(team, grid, stage, values, scratch.spare);
    grid.points = (int)stage.points;
    grid.h = stage.h;
    if (!moved && &stage != march.stages) return;
    tabulate_terms(team, march.in(stage), grid, scratch.terms);
    if (Which == Task::MARCH_PRINCIPAL_AXES) tabulate_taps(team, grid, scratch.taps);
    team.sync();
  }

  // From the payoff, or from the whole grid that an earlier launch has left in `out`.
  HOC_APART void start(const double* out) {
    const Stage& stage = march.stages[0];
    if (stage.resumes)
      resume(team, grid, out, values);
    else if (march.in(stage).spacing[0] > 0)
      smooth_payoff(team, march.in(stage), grid, stage.head_start != 0, arena, values, scratch.spare);
    else
      sample_payoff(team, march.in(stage), grid, scratch.terms, values);
  }

  HOC_APART void step(const Stage& stage) {
    sound = sound && run_steps<D, Which>(team, march.in(stage), grid, stage, stage.american != 0, values, scratch);
  }

  HOC_APART void meet_event(const Stage& stage) {
    const Obstacle<D> obstacle(march.in(stage), grid, scratch.terms, stage.start - stage.steps * stage.dt);
    const bool oblique = D > 1 && Which == Task::MARCH_PRINCIPAL_AXES;
    sound = apply_event((int)stage.event, team, march.in(stage), grid, obstacle, oblique, values, scratch.spare);
  }

  // The middle keep^D nodes, or NaN.
  HOC_APART void write(int keep, double* out) {
    each_in_window(team, grid, keep, [&](int node, int kept) { out[kept] = sound ? values[node] : not_a_number(); });
    team.sync();
  }

  HOC void to_today(int keep, double* out) {
    HOC_ROLLED
    for (int s = 0; s < march.stage_count && sound; ++s) {
      move_to(march.stages[s]);
      if (s == 0) start(out);
      if constexpr (Which != Task::SMOOTH) {
        step(march.stages[s]);
        if (sound && march.stages[s].event != EventKind::NONE) meet_event(march.stages[s]);
      }
    }
    if (!team.cancelled()) write(keep, out);
  }
};

// The contracts first, first + stride, ... of a job.
template <int D, int Which>
HOC void march_all(Team& team, const Job& job, int first, int stride, Arena arena) {
  HOC_ROLLED
  for (int number = first; number < job.count && !team.cancelled(); number += stride) {
    const March march = job.march(number);
    const long long results = cube<D>(job.keep);
    Marcher<D, Which>(team, march, arena).to_today(job.keep, job.out + number * results);
  }
}
