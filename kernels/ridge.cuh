// Exercise on the ridge of a call on the minimum or a put on the maximum.
// gpu_hoc/scheme/ridge.py is the twin and gives the method.

template <int D>
HOC void lift_ridge(Team& team, const Contract& contract, const Grid<D>& grid, const Obstacle<D>& obstacle, int first,
                    int second, double t, double dt, double* u) {
  const double *one = contract.loadings[first], *other = contract.loadings[second];
  if (!(contract.amount[first] > 0 && contract.amount[second] > 0)) return;
  double normal[3] = {0, 0, 0}, steepest = 0, width = 0;
  int axis = 0;
  HOC_UNROLL
  for (int a = 0; a < D; ++a) {
    normal[a] = (one[a] - other[a]) * grid.h;
    width += fabs(normal[a]);
    if (fabs(normal[a]) > fabs(steepest) * (1 + 1e-9)) steepest = normal[a], axis = a;
  }
  const double cell = fabs(steepest), closing = contract.growth[first] - contract.growth[second];
  if (cell < 1e-12) return;
  const double reach = (width + fmin(fabs(closing) * dt, cell)) / cell - 1e-7;
  const double centre = log(contract.amount[first] / contract.amount[second]) + closing * t;
  const int n = grid.points, last = n - RIDGE_MARGIN;
  double rise[D], fastest = 0;
  HOC_UNROLL
  for (int k = 0; k < D; ++k) rise[k] = -contract.loadings[k][axis] * grid.h, fastest = max_of(fastest, fabs(rise[k]));
  const double per_cell = 1 / steepest, bend_of_exp = exp(fastest * reach) / 2;
  const double per_node = 1 / (fabs(normal[0]) > 1e-30 ? normal[0] : 1e-30), half = reach * cell * fabs(per_node);

  grid.each_row(team, [&](int j, int l) {
    if (j < RIDGE_MARGIN || j >= last || (D > 2 && (l < RIDGE_MARGIN || l >= last))) return;
    const double start = centre - normal[0] * (n / 2) + normal[1] * (j - n / 2) + normal[2] * (l - n / 2);
    // The nodes of this row that may lie in the band.
    const double middle = -start * per_node;
    const double low = middle - half, high = middle + half + 1;
    if (!(low < last && high > RIDGE_MARGIN)) return;
    const Obstacle<D> row = obstacle.on_row(j, l);
    team.along(low > RIDGE_MARGIN ? (int)low : RIDGE_MARGIN, high < last ? (int)high : last, [&](int i) {
      const double offset = (start + normal[0] * i) * per_cell, distance = fabs(offset);
      if (distance >= reach) return;
      const int clear = (int)(reach - distance) + 1, out = offset < 0 ? -grid.stride(axis) : grid.stride(axis);
      double* here = u + grid.offset(j, l) + i;
      const auto payoff_on_ridge = [&](auto moved) {
        double least = 1e300;
        HOC_UNROLL
        for (int k = 0; k < D; ++k) least = min_of(least, moved(row.term(k, i), rise[k] * offset));
        return least + row.amount[D];
      };
      const double near = here[clear * out];
      // Most of a ridge is not exercised, and on three assets this bound shows that without an exponential.
      const auto at_most = [&](double term, double x) { return term * (1 + x) + positive(term) * x * x * bend_of_exp; };
      if (D == 3 && clear * payoff_on_ridge(at_most) + distance * near <= *here * (distance + clear)) return;
      const double ridge = payoff_on_ridge([](double term, double x) { return term * exp(x); });
      const double chord = (near - ridge) / (distance + clear);
      const double bend = D == 2 ? (here[(clear + 1) * out] - near - chord) / (distance + clear + 1) : 0;
      const double value = ridge + distance * (chord - clear * bend);
      if (value > *here) *here = value;
    });
  });
  team.sync();
}

template <int D>
HOC_APART void lift_ridges(Team& team, const Contract& contract, const Grid<D>& grid, const Obstacle<D>& obstacle,
                           double t, double dt, double* u) {
  HOC_ROLLED
  for (int first = 0; first < D; ++first) HOC_ROLLED
  for (int second = first + 1; second < D; ++second)
    lift_ridge(team, contract, grid, obstacle, first, second, t, dt, u);
}
