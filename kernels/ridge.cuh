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

// An explicit step's rounding of one ridge is given back to the nodes beside it.
struct RoundedRidge {
  // Along the line of nodes at (j, l) on the other two axes, a quantity is linear in those.
  struct Plane {
    double at_centre, by_j, by_l;
    HOC double at(double j, double l) const { return at_centre + by_j * j + by_l * l; }
  };
  int axis;
  Plane crossing, level, clearance;  // in cells; the log of the two holdings; how far the third is out of the way
  double rise, drift, slant[2];      // for a cell: the change in the log of their ratio; then all in cells
  double strike, log_strike;

  HOC_LEAN RoundedRidge(const Contract& contract, int assets, double h, int first, int second, double t, double dt) {
    const double *one = contract.loadings[first], *other = contract.loadings[second];
    axis = 0;
    HOC_UNROLL
    for (int a = 1; a < 3; ++a)
      if (fabs(one[a] - other[a]) > fabs(one[axis] - other[axis]) * (1 + 1e-9)) axis = a;
    const auto log_of = [&](int k) {
      const double* loadings = contract.loadings[k];
      const double at_centre = log(max_of(contract.amount[k], 1e-300)) + contract.growth[k] * t + k * TIE_BREAK;
      return Plane{at_centre, loadings[axis == 0] * h, loadings[axis == 2 ? 1 : 2] * h};
    };
    const auto mixed = [](double p, const Plane& a, double q, const Plane& b) {
      return Plane{p * a.at_centre + q * b.at_centre, p * a.by_j + q * b.by_j, p * a.by_l + q * b.by_l};
    };
    const auto on_ridge = [&](int k) { return mixed(1, log_of(k), contract.loadings[k][axis] * h, crossing); };
    rise = (one[axis] - other[axis]) * h;
    crossing = mixed(-1 / rise, log_of(first), 1 / rise, log_of(second));
    level = on_ridge(first);
    clearance = mixed(contract.sign, on_ridge(3 - first - second), -contract.sign, level);
    drift = max_of(-1, min_of((contract.growth[first] - contract.growth[second]) * dt / rise, 1)) / 2;
    slant[0] = fabs(crossing.by_j), slant[1] = fabs(crossing.by_l);
    strike = -contract.amount[assets] * exp(contract.growth[assets] * t), log_strike = log(max_of(strike, 1e-300));
  }

  // What a step adds to the distance from the ridge, at a node this far from it.
  HOC_LEAN double rounding(double distance) const {
    const double a = slant[0], b = slant[1], wide = a + b, narrow = fabs(a - b);
    const auto across = [&](double d) {
      return 16 * positive(-d) + 4 * (positive(a - d) + positive(-a - d) + positive(b - d) + positive(-b - d)) +
             positive(wide - d) + positive(-wide - d) + positive(narrow - d) + positive(-narrow - d);
    };
    const double at_own =
        4 * (positive(a - distance) + positive(b - distance)) + positive(wide - distance) + positive(narrow - distance);
    return (across(distance - 1) + 4 * at_own + positive(wide - distance - 1)) * (1. / 108);
  }
};

// The six nodes of one line about a ridge, and the kink that would bring the price there up to the payoff.
struct AcrossRidge {
  double *node, lift[6], kink, steepest;

  // False if the line does not cross the ridge where it could be exercised. On two assets the strike is no bar.
  template <int D>
  HOC_LEAN bool find(const Contract& contract, const Grid<D>& grid, const RoundedRidge& ridge, int j, int l,
                     double* u) {
    const int n = grid.points, gap = grid.stride(ridge.axis);
    const double x1 = j - n / 2, x2 = D > 2 ? l - n / 2 : 0, position = ridge.crossing.at(x1, x2) + n / 2;
    if (!(position >= 3 && position < n - 4 && (D == 2 || ridge.clearance.at(x1, x2) > 0))) return false;
    const double level = ridge.level.at(x1, x2);
    if (D > 2 && contract.sign * (level - ridge.log_strike) <= 0) return false;
    const int before = (int)position;
    const double f = position - before, holding = exp(level);
    const double weight[4] = {f * (f - 1) * (2 - f) * (1. / 6), (f + 1) * (f - 1) * (f - 2) / 2,
                              (f + 1) * f * (2 - f) / 2, (f + 1) * f * (f - 1) * (1. / 6)};
    node = u + j * grid.stride(ridge.axis == 0) + l * grid.stride(ridge.axis == 2 ? 1 : 2) + (before - 2) * gap;
    double shortfall = contract.sign * (holding - ridge.strike), on_ridge = 0;
    HOC_UNROLL
    for (int k = 0; k < 4; ++k) shortfall -= weight[k] * node[(k + 1) * gap];
    if (D > 2 && !(shortfall > 0)) return false;
    HOC_UNROLL
    for (int k = 0; k < 6; ++k) {
      const double distance = fabs(k - 2 - f + ridge.drift);
      lift[k] = ridge.rounding(distance);
      if (k > 0 && k < 5) on_ridge += weight[k - 1] * (lift[k] + distance);
    }
    kink = shortfall / on_ridge, steepest = holding * fabs(ridge.rise) / 2;
    return true;
  }
};

// The positive part of a kink, averaged over the cells beside it, across each of which it changes by `change`.
HOC double beside_the_tip(double kink, double change) {
  const double near = positive(change - fabs(kink)), far = positive(2 * change - fabs(kink));
  const double cubes = (1 + TIP_LOBE) * near * near * near - TIP_LOBE / 4 * far * far * far;
  return positive(kink) + (change > 1e-100 && far > 0 ? cubes / (6 * change * change) : 0);
}

// `kinks` is scratch for one row.
template <int D>
HOC_APART void restore_ridge(Team& team, const Contract& contract, const Grid<D>& grid, int first, int second, double t,
                             double dt, double* u, [[maybe_unused]] double* kinks) {
  const RoundedRidge ridge(contract, D, grid.h, first, second, t, dt);
  if (!(contract.amount[first] > 0 && contract.amount[second] > 0 && fabs(ridge.rise) >= 1e-12)) return;
  const int n = grid.points, gap = grid.stride(ridge.axis);
  if constexpr (D == 2) {
    team.each(n, [&](int j) {
      AcrossRidge line{};
      kinks[j] = grid.inner(j) && line.find(contract, grid, ridge, j, 0, u) ? line.kink : not_a_number();
    });
    team.sync();
  }
  team.rows(D > 2 ? n - 2 : 1, 1, [&](int row, int) {
    team.along(1, n - 1, [&](int j) {
      AcrossRidge line{};
      const double part = D > 2 ? 1 : beside_the_tip(kinks[j], fabs(kinks[j + 1] - kinks[j - 1]) / 2);
      if (part == 0 || !line.find(contract, grid, ridge, j, D > 2 ? row + 1 : 0, u)) return;
      const double kink = min_of(D > 2 ? line.kink : part, line.steepest);
      HOC_UNROLL
      for (int k = 0; k < 6; ++k) line.node[k * gap] += kink * line.lift[k];
    });
  });
  team.sync();
}
