// One Crank-Nicolson step in principal axes, where the scheme is a product over the axes.
// A node on an edge keeps its value in the factor across that edge.

HOC_CONSTANT int NO_EXERCISE = -1;
// Steps taken in one pass over the grid. Their amounts fill 32 doubles at most.
HOC constexpr int tile_steps(int dimensions) { return dimensions == 3 ? 4 : dimensions == 2 ? 8 : 16; }

HOC bool is_explicit(double h, double dt) { return fabs(3 * dt - h * h) <= 1e-14 * h * h; }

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

// The filter (1, 4, 1) along every axis but axis 0, for Rows rows that lie `across` apart.
template <int D, int Rows>
HOC Column<Rows> filter_across(const double* first, long across, long deep) {
  Pack rows[Rows + 2];
  HOC_UNROLL
  for (int r = 0; r < Rows + 2; ++r) {
    const double* p = first + (D > 1 ? (r - 1) * across : 0);
    rows[r] = D > 2 ? load(p - deep) + load(p + deep) + 4 * load(p) : load(p);
  }
  Column<Rows> column;
  HOC_UNROLL
  for (int r = 0; r < Rows; ++r)
    column.to_previous[r] = column.own[r] = column.to_next[r] =
        D > 1 ? rows[r] + rows[r + 2] + 4 * rows[r + 1] : rows[r + 1];
  return column;
}

// Fills amounts[step][k] with the signed terms at x = 0, at the times t + dt, t + 2 dt, and so on.
template <int D>
HOC void tabulate_amounts(Team& team, const Contract& contract, double t, double dt, int steps, double* amounts) {
  team.each(D + 1, [&](int k) {
    const double each_step = exp(contract.growth[k] * dt);
    double amount = signed_amount(contract, k, t);
    HOC_ROLLED
    for (int step = 0; step < steps; ++step) amounts[step * (D + 1) + k] = amount *= each_step;
  });
  team.sync();
}

// At dt = h^2 / 3 the implicit side is the identity, and a step is the filter (1, 4, 1) / 6 along
// each axis. American exercise rides on the same pass. Takes `steps` steps back from time t,
// between the two grids in turn. Kind is the payoff's signed kind, or NO_EXERCISE.
template <int D, int Kind, bool Taped = false>
HOC_APART void filter_steps(Team& team, const Contract& contract, const Grid<D> grid, const double* terms, double* taps,
                            double t, double dt, int steps, double* even, double* odd,
                            [[maybe_unused]] Mark* tape = nullptr) {
  const double* own = taps + grid.pitch;
  double* amounts = taps + 3 * grid.pitch;
  [[maybe_unused]] const Yields<D> yields(contract, dt);
  if (Kind != NO_EXERCISE) tabulate_amounts<D>(team, contract, t, -dt, steps, amounts);
  team.sweeps<D, BAND>(steps, grid.points, [&](int step, int j, int l, auto count) HOC_LAMBDA {
    constexpr int ROWS = decltype(count)::value;
    const double* row = (step & 1 ? odd : even) + grid.offset(j, l);
    double* result = (step & 1 ? even : odd) + grid.offset(j, l);
    const long across = ROWS > 1 || grid.inner(j) ? grid.pitch : 0, deep = grid.inner(l) ? grid.plane : 0;
    [[maybe_unused]] Mark* marks = Taped ? tape + grid.on_tape(step, j, l) : nullptr;
    [[maybe_unused]] const long below = grid.tape_pitch();
    [[maybe_unused]] Obstacle<D> exercise[ROWS];
    if constexpr (Kind != NO_EXERCISE) {
      HOC_UNROLL
      for (int r = 0; r < ROWS; ++r) exercise[r] = Obstacle<D>(amounts + step * (D + 1), grid, terms).on_row(j + r, l);
    }
    team.neighbours<ROWS>(
        grid.points, [&](long i) HOC_LAMBDA { return filter_across<D, ROWS>(row + i, across, deep); },
        [&](long i, const Pack* sides, const Pack* centre, bool end) HOC_LAMBDA {
          Pack value[ROWS];
          HOC_UNROLL
          for (int r = 0; r < ROWS; ++r) {
            value[r] = end ? load(taps + i) * sides[r] + load(own + i) * centre[r]
                           : (sides[r] + 4 * centre[r]) * (1.0 / cube<D>(6));
            if constexpr (Kind != NO_EXERCISE)
              value[r] = exercise[r].template chosen<Kind, Taped>(i, value[r], yields,
                                                                  Taped ? marks + r * below + i : nullptr);
          }
          // Stores come last, or the tables would be loaded again for each row.
          HOC_UNROLL
          for (int r = 0; r < ROWS; ++r) store(result + r * across + i, value[r]);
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
    for (int i = 1, settled = 0; i < n - 1; ++i) {
      pivots[i] = settled ? pivots[i - 1] : 1 / (1 - 2 * left - left * left * pivots[i - 1]);
      settled = settled || pivots[i] == pivots[i - 1];
    }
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
