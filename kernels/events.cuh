// What can happen to a contract on a date; gpu_hoc/scheme/events.py is the twin.

// A Bermudan date: the larger of waiting and exercising, with the new kink smoothed over `width` cells.
template <int D>
HOC_APART void exercise_on_date(Team& team, const Contract& contract, const Grid<D>& grid, const Obstacle<D>& obstacle,
                                double width, double* u, double* gain) {
  grid.each_row(team, [&](int j, int l) {
    const Obstacle<D> row = obstacle.on_row(j, l);
    const int start = grid.offset(j, l);
    team.along(0, grid.points,
               [&](int i) { gain[start + i] = row.excess(contract, i, width * grid.h) - u[start + i]; });
  });
  team.sync();
  grid.each_row(team, [&](int j, int l) {
    const int start = grid.offset(j, l);
    team.along(0, grid.points, [&](int i) {
      const double* here = gain + start + i;
      double squared = 0;
      HOC_UNROLL
      for (int axis = 0; axis < D; ++axis) {
        const int gap = grid.inner(axis == 0 ? i : axis == 1 ? j : l) ? grid.stride(axis) : 0;
        squared += (here[gap] - here[-gap]) * (here[gap] - here[-gap]);
      }
      squared *= width * width / 4;
      u[start + i] += *here * *here < 9 * squared ? soft_ramp(*here, sqrt(squared)) : positive(*here);
    });
  });
  team.sync();
}

// The same where exercise is on a ridge, in a band that may be narrower than a cell.
template <int D>
HOC_APART void exercise_on_ridge(Team& team, const Contract& contract, const Grid<D>& grid, const Obstacle<D>& obstacle,
                                 double width, double* u, double* waiting) {
  grid.each_row(team, [&](int j, int l) {
    team.along(0, grid.points, [&](int i) { waiting[grid.offset(j, l) + i] = u[grid.offset(j, l) + i]; });
  });
  team.sync();
  grid.each_row(team, [&](int j, int l) {
    const Obstacle<D> row = obstacle.on_row(j, l);
    team.along(0, grid.points, [&](int i) {
      const double* here = waiting + grid.offset(j, l) + i;
      const auto two = Payoff(contract).leaders<D>([&](int k) { return row.term(k, i); });
      // Products of the gradients of the two gains, over the kernel's width.
      double aa = 0, ab = 0, bb = 0;
      HOC_UNROLL
      for (int axis = 0; axis < D; ++axis) {
        const int gap = grid.inner(axis == 0 ? i : axis == 1 ? j : l) ? grid.stride(axis) : 0;
        const double slope = (here[gap] - here[-gap]) / 2;
        const double a = width * (two.best * contract.loadings[two.leader][axis] * grid.h - slope);
        const double b = width * (two.second * contract.loadings[two.runner][axis] * grid.h - slope);
        aa += a * a, ab += a * b, bb += b * b;
      }
      const double a = two.best + row.amount[D] - *here, apart = two.second - two.best, b = a + apart;
      const double across = positive(aa - 2 * ab + bb);
      const bool a_rises = aa > ab, b_falls = bb > ab, in_band = a * across + (aa - ab) * apart > 0;
      double gain;
      if (apart * apart >= RIDGE_REACH * RIDGE_REACH * across)
        gain = soft_ramp(a, sqrt(aa));
      else if (in_band)
        gain = a - soft_ramp(-apart, sqrt(across)) + (a_rises ? soft_ramp(-a, sqrt(aa)) : 0) +
               (b_falls ? soft_ramp(-b, sqrt(bb)) : 0);
      else
        gain = (a_rises ? 0 : soft_ramp(a, sqrt(aa))) + (b_falls ? 0 : soft_ramp(b, sqrt(bb)));
      u[grid.offset(j, l) + i] = *here + gain;
    });
  });
  team.sync();
}

// On one asset: each node takes the value at the spot that it drops to.
HOC_APART void before_dividend(Team& team, const Contract& contract, const Grid<1>& grid, const double* spots,
                               const double* u, double* to) {
  const double per_cell = 1 / (contract.loadings[0][0] * grid.h);
  // The logarithms have a pass to themselves, in which they overlap.
  team.each(grid.pitch, [&](int i) {
    to[i] = i < grid.points ? log(max_of(contract.drop[0] * spots[i] - contract.drop[1], 1e-300)) : 0;
  });
  team.each(grid.points, [&](int i) {
    const double position = max_of(0, min_of(to[i] * per_cell + grid.points / 2, grid.points - 1));
    const int start = clamped((int)position - 2, 0, grid.points - 6);
    const SixPoints weights(position - start);
    double sum = 0;
    HOC_UNROLL
    for (int k = 0; k < 6; ++k) sum += weights.of[k] * u[start + k];
    to[i] = sum;
  });
  team.sync();
}

// Returns false for an event that it does not know.
template <int D>
HOC bool apply_event(int kind, Team& team, const Contract& contract, const Grid<D>& grid, const Obstacle<D>& obstacle,
                     bool oblique, double*& u, double*& spare) {
  if (kind != EventKind::EXERCISE && (D > 1 || kind != EventKind::DIVIDEND)) return false;
  if constexpr (D == 1)
    if (kind == EventKind::DIVIDEND) {
      before_dividend(team, contract, grid, obstacle.table, u, spare);
      swap_grids(u, spare);
      if (obstacle.amount[0] < 0) return true;
    }
  const double width = oblique ? OBLIQUE_WIDTH : 1;
  if (D > 1 && Payoff(contract).has_ridge())
    exercise_on_ridge(team, contract, grid, obstacle, width, u, spare);
  else
    exercise_on_date(team, contract, grid, obstacle, width, u, spare);
  return true;
}
