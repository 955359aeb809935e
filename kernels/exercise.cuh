// The value of exercising at a node; gpu_hoc/scheme/exercise.py is the twin.

// Exponentials factor by axis: table[k][axis][node], padded with ones.
template <int D>
HOC void tabulate_terms(const Team& team, const Contract& contract, const Grid<D>& grid, double* table) {
  const int packs = (grid.points + 7) / 8 * (8 / PACK);
  team.each(D * D * packs, [&](int entry) {
    const int row = entry / packs, first = entry % packs * PACK;
    const Pack node = (double)first + lane_numbers();
    const Pack x = node < (double)grid.points ? grid.x(node) : Pack{};
    store(table + row * grid.pitch + first, exp(contract.loadings[row / D][row % D] * x));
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

  // The excess, for a payoff of this signed kind.
  template <int Kind>
  HOC Pack at(long i) const {
    constexpr bool SUM = Kind == UnderlyingKind::SUM;
    Pack value = amount[0] * load(table + i);
    if (SUM) value += amount[D];
    HOC_UNROLL
    for (int k = 1; k < D; ++k) value = combined<Kind>(value, amount[k] * load(table + k * D * pitch + i));
    return SUM ? value : value + amount[D];
  }

  // The same for any payoff, with the underlying's own kinks rounded over `width` in x.
  HOC double excess(const Contract& contract, int i, double width) const {
    return Payoff(contract).excess<D>(contract, [&](int k) { return k < D ? term(k, i) : amount[D]; }, width);
  }
};

// u = max(u, the value of exercising), node by node.
template <int D>
HOC_APART void project(Team& team, const Contract& contract, const Grid<D>& grid, const Obstacle<D>& obstacle,
                       double* u) {
  grid.each_row(team, [&](int j, int l) {
    const Obstacle<D> row = obstacle.on_row(j, l);
    double* to = u + grid.offset(j, l);
    team.along(0, grid.points, [&](int i) {
      const double value = row.excess(contract, i, 0);
      to[i] = value > to[i] ? value : to[i];
    });
  });
  team.sync();
}
