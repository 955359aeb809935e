// The value of exercising at a node; gpu_hoc/scheme/exercise.py is the twin.

HOC_CONSTANT double OBLIQUE_WIDTH = 0.4;

// Exponentials factor by axis: table[k][axis][node], padded with ones.
template <int D>
HOC void tabulate_terms(const Team& team, const Contract& contract, const Grid<D>& grid, double* table) {
  const int packs = (grid.points + 7) / 8 * (8 / PACK);
  team.each(D * D * packs, [&](int entry) {
    const int row = entry / packs, first = entry % packs * PACK;
    const Pack node = (double)first + lane_numbers();
    const Pack x = node < (double)grid.points ? grid.x(node) : Pack{};
    store(table + row * grid.pitch + first, exp(contract.load[row / D][row % D] * x));
  });
}

HOC double signed_amount(const Contract& contract, int k, double t) {
  return contract.sign * contract.amount[k] * exp(contract.growth[k] * t);
}

// The terms at one time, with the sign of the call or put folded in. There is no floor at zero:
// waiting is never worth less, and a floor would clip the smoothed payoff's negative lobes.
template <int D>
struct Obstacle {
  double amount[D + 1];
  const double* table;
  int pitch;

  HOC Obstacle(const Contract& contract, const Grid<D>& grid, const double* terms, double t)
      : table(terms), pitch(grid.pitch) {
    HOC_UNROLL
    for (int k = 0; k <= D; ++k) amount[k] = signed_amount(contract, k, t);
  }

  HOC Obstacle(const double* amounts, const Grid<D>& grid, const double* terms) : table(terms), pitch(grid.pitch) {
    HOC_UNROLL
    for (int k = 0; k <= D; ++k) amount[k] = amounts[k];
  }

  Obstacle() = default;

  HOC Obstacle on_row(int j, int l) const {
    Obstacle row = *this;
    HOC_UNROLL
    for (int k = 0; k < D; ++k)
      row.amount[k] *= (D > 1 ? table[(k * D + 1) * pitch + j] : 1) * (D > 2 ? table[(k * D + 2) * pitch + l] : 1);
    return row;
  }

  HOC double term(int k, int i) const { return amount[k] * table[k * D * pitch + i]; }

  // Combine is BASKET, MAXIMUM or MINIMUM, of the signed terms.
  template <int Combine>
  HOC Pack at(long i) const {
    Pack value = amount[0] * load(table + i);
    if (Combine == BASKET) value += amount[D];
    HOC_UNROLL
    for (int k = 1; k < D; ++k) {
      const Pack next = amount[k] * load(table + k * D * pitch + i);
      value = Combine == BASKET ? value + next : Combine == MAXIMUM ? larger(value, next) : smaller(value, next);
    }
    return Combine == BASKET ? value : value + amount[D];
  }
};

// A put on the maximum takes the minimum of the signed terms, and the other way round.
HOC int combination(const Contract& contract) {
  const int payoff = (int)contract.payoff;
  return payoff == BASKET || contract.sign > 0 ? payoff : MAXIMUM + MINIMUM - payoff;
}

// max(value, 0) convolved with Phi4 across its kink, where the value changes by `step` a cell.
HOC double soft_ramp(double value, double step) {
  const double sharp = positive(value);
  if (!(fabs(value) < 3 * step)) return sharp;
  const double distance = fabs(value) / step;
  const auto fifth = [&](double knot) {
    const double d = positive(knot - distance);
    return d * d * d * d * d;
  };
  return sharp + step * (12 * fifth(2) - fifth(3) - 39 * fifth(1)) / 720;
}

// The value of exercising at node i of a row, with the ridge between the two leading terms
// smoothed over `h`; h = 0 leaves it sharp.
template <int D>
HOC double exercise_value(const Contract& contract, const Obstacle<D>& row, int i, double h) {
  const int combine = combination(contract);
  if (combine == BASKET || D == 1) {
    double sum = row.amount[D];
    HOC_UNROLL
    for (int k = 0; k < D; ++k) sum += row.term(k, i);
    return sum;
  }
  const double side = combine == MAXIMUM ? 1 : -1;
  double best = side * row.term(0, i), second = -1e300;
  int leader = 0, runner = 0;
  HOC_UNROLL
  for (int k = 1; k < D; ++k) {
    const double value = side * row.term(k, i);
    if (value > best)
      second = best, runner = leader, best = value, leader = k;
    else if (value > second)
      second = value, runner = k;
  }
  double squared = 0;
  HOC_UNROLL
  for (int axis = 0; axis < D; ++axis) {
    const double slope = best * contract.load[leader][axis] - second * contract.load[runner][axis];
    squared += slope * slope;
  }
  return side * (second + soft_ramp(best - second, h * sqrt(squared))) + row.amount[D];
}

// A Bermudan date: the larger of waiting and exercising, with the new kink smoothed over `width` cells.
template <int D>
HOC_APART void exercise_on_date(Team& team, const Contract& contract, const Grid<D>& grid, const Obstacle<D>& obstacle,
                                double width, double* u, double* gain) {
  grid.each_row(team, [&](int j, int l) {
    const Obstacle<D> row = obstacle.on_row(j, l);
    const int start = grid.offset(j, l);
    team.along(0, grid.points,
               [&](int i) { gain[start + i] = exercise_value(contract, row, i, width * grid.h) - u[start + i]; });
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

// u = max(u, the value of exercising), node by node.
template <int D>
HOC_APART void project(Team& team, const Contract& contract, const Grid<D>& grid, const Obstacle<D>& obstacle,
                       double* u) {
  grid.each_row(team, [&](int j, int l) {
    const Obstacle<D> row = obstacle.on_row(j, l);
    double* to = u + grid.offset(j, l);
    team.along(0, grid.points, [&](int i) {
      const double value = exercise_value(contract, row, i, 0);
      to[i] = value > to[i] ? value : to[i];
    });
  });
  team.sync();
}
