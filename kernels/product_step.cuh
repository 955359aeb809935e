// One Crank-Nicolson step in principal axes, where the scheme is a product over the axes.
// A node on an edge keeps its value in the factor across that edge.

HOC_CONSTANT int NO_EXERCISE = -1;
HOC_CONSTANT int TILE_STEPS = 8;  // taken in one pass over the grid; their amounts fill 32 doubles at most

// taps[0][i] weighs the neighbours of node i along axis 0, and taps[1][i] the node itself.
// Both carry the 1/6 of every other axis.
template <int D>
HOC void tabulate_taps(const Team& team, const Grid<D>& grid, double* taps) {
  team.each(grid.pitch, [&](int i) {
    const double unit = 1.0 / cube<D>(6);
    taps[i] = grid.inner(i) ? unit : 0;
    taps[grid.pitch + i] = unit * (grid.inner(i) ? 4 : i < grid.points ? 6 : 0);
  });
}

// At dt = h^2 / 3 the implicit side is the identity, and a step is the filter (1, 4, 1) / 6 along
// each axis. American exercise rides on the same pass. Takes `steps` steps back from time t,
// between the two grids in turn.
template <int D, int Combine>
HOC_APART void filter_steps(Team& team, const Contract& contract, const Grid<D> grid, const double* terms, double* taps,
                            double t, double dt, int steps, double* even, double* odd) {
  const double* own = taps + grid.pitch;
  double* amounts = taps + 3 * grid.pitch;
  if (Combine != NO_EXERCISE) {
    team.each(steps * (D + 1), [&](int entry) {
      amounts[entry] = signed_amount(contract, entry % (D + 1), t - (entry / (D + 1) + 1) * dt);
    });
    team.sync();
  }
  team.sweeps(steps, D > 1 ? grid.points : 1, D > 2 ? grid.points : 1, [&](int step, int j, int l) {
    const double* row = (step & 1 ? odd : even) + grid.offset(j, l);
    double* result = (step & 1 ? even : odd) + grid.offset(j, l);
    const long across = grid.inner(j) ? grid.pitch : 0, deep = grid.inner(l) ? grid.plane : 0;
    [[maybe_unused]] Obstacle<D> exercise;
    if constexpr (Combine != NO_EXERCISE) exercise = Obstacle<D>(amounts + step * (D + 1), grid, terms).on_row(j, l);
    const auto filtered = [&](const double* p) { return load(p - across) + load(p + across) + 4 * load(p); };
    team.neighbours(
        grid.points,
        [&](long i) {
          Pack column = D == 1 ? load(row + i) : filtered(row + i);
          if (D == 3) column = filtered(row + i - deep) + filtered(row + i + deep) + 4 * column;
          return Column{column, column, column};
        },
        [&](long i, Pack sides, Pack centre, bool end) {
          Pack value =
              end ? load(taps + i) * sides + load(own + i) * centre : (sides + 4 * centre) * (1.0 / cube<D>(6));
          // The operand order keeps a NaN in the solution visible.
          if constexpr (Combine != NO_EXERCISE) value = larger(exercise.template at<Combine>(i), value);
          store(result + i, value);
        });
  });
}

// A step of any other length: a tridiagonal solve along each axis in turn, in place.
template <int D>
HOC_APART void tridiagonal_step(Team& team, const Grid<D>& grid, double dt, double* pivots, double* u) {
  double mass, stiffness;
  stencil_entry(grid.h, 0, 0, 0, 0, 1, 1, 0, mass, stiffness);
  const double left = mass + dt / 2 * stiffness, right = mass - dt / 2 * stiffness;
  const int n = grid.points;
  team.each(1, [&](int) {
    pivots[0] = 0;
    HOC_ROLLED
    for (int i = 1; i < n - 1; ++i) pivots[i] = 1 / (1 - 2 * left - left * left * pivots[i - 1]);
  });
  team.sync();
  HOC_ROLLED
  for (int axis = 0; axis < D; ++axis) {
    const int step = grid.stride(axis), next = grid.stride(axis == 0 ? 1 : 0);
    const int last = grid.stride(axis == 2 ? 1 : 2);
    team.each(grid.rows(), [&](int index) {
      double* line = u + index % n * next + index / n * last;
      double before = line[0], carried = before;
      HOC_ROLLED
      for (int i = 1; i < n - 1; ++i) {
        const double here = line[i * step];
        const double rhs = here + right * (before + line[(i + 1) * step] - 2 * here);
        line[i * step] = carried = rhs * pivots[i] - left * pivots[i] * carried;
        before = here;
      }
      carried = line[(n - 1) * step];
      HOC_ROLLED
      for (int i = n - 2; i > 0; --i) line[i * step] = carried = line[i * step] - left * pivots[i] * carried;
    });
    team.sync();
  }
}
