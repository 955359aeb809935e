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

// For the adjoint, a march may mark on a tape how far it exercises each node, from 0 to 1. Choice tells what that
// means.
typedef unsigned short Mark;
HOC_CONSTANT double WHOLE_MARK = 65535;

// The larger of exercising and waiting, with the boundary placed between the nodes. Waiting half a step costs `half`.
template <int D, bool Taped = false>
HOC Pack exercise_or_wait(Pack exercise, Pack waiting, Pack half, [[maybe_unused]] Mark* marks = nullptr) {
  static_assert(D == 1 || !Taped, "on more assets a tape takes the soft choice");
  const Pack gain = waiting - exercise + half, rest = 2 * (D == 1 ? LINE_BAND : BAND_WIDTH) * half - gain;
  // The operand order keeps a NaN in the solution visible.
  Pack plain = larger(exercise, waiting);
  if constexpr (D == 1) plain = half > Pack{} ? plain : waiting;
  if (!any_lane_has_no_minus(gain, rest)) {
    // Where waiting is free, only the grid's error could favour exercise.
    if constexpr (Taped) mark_positive(marks, smaller(rest, half));
    return plain;
  }
  const auto near = smaller(gain, rest) > Pack{};
  const Pack cost = 2 * half;
  if constexpr (D == 1) {
    [[maybe_unused]] const Pack mark = smaller(rest, half) > Pack{} ? Pack{} + WHOLE_MARK : Pack{};
    // The twin's square, multiplied out so that the next step need not wait for a division.
    const Pack root = root_of(cost * (cost + 10 * gain)), lift = 0.24 * cost + 1.2 * gain - 0.24 * root;
    if constexpr (Taped) store_marks(marks, near ? (1.2 * cost / root - 0.2) * WHOLE_MARK + 0.5 : mark);
    return near ? exercise + lift : plain;
  } else {
    const Pack wider = cost + (2 - 2 / BAND_WIDTH) * gain;
    return near ? waiting + rest * rest / (2 * BAND_WIDTH * BAND_WIDTH * wider) : plain;
  }
}

HOC Pack fifth_power(Pack value) { return value * (value * value) * (value * value); }

// The same with the boundary spread over three cells, which leaves far less of the grid's pattern in the price.
template <bool Taped = false>
HOC Pack exercise_softly(Pack exercise, Pack waiting, Pack half, [[maybe_unused]] Mark* marks = nullptr) {
  const Pack rest = exercise - waiting + 2 * (SOFT_BAND - SOFT_SAG - SOFT_LIFT) * half;
  if (all_lanes_have_minus(rest)) {
    if constexpr (Taped) store_marks(marks, Pack{});
    return waiting;
  }
  // The operand order keeps a NaN in the solution visible.
  const Pack band = 2 * SOFT_BAND * half, gain = band - rest, pays = smaller(half, rest);
  const Pack plain = pays > Pack{} ? exercise - 2 * SOFT_SAG * half : waiting;
  if (!any_lane_has_no_minus(gain, rest)) {
    if constexpr (Taped) mark_positive(marks, pays);
    return plain;
  }
  const auto near = smaller(gain, rest) > Pack{};
  const Pack depth = rest / band, ratio = rest / (band + SOFT_BEND * gain);
  if constexpr (Taped)
    store_marks(marks, near ? ratio * WHOLE_MARK + 0.5 : pays > Pack{} ? Pack{} + WHOLE_MARK : Pack{});
  return near ? waiting + 2 * SOFT_LIFT * half * ratio * fifth_power(depth) : plain;
}

// From a mark: the derivatives of a node's value in that of exercising, and in the cost of waiting a step.
template <int D>
struct Choice {
  Pack share, by_cost;

  HOC Choice(Pack mark) {
    if constexpr (D == 1) {
      share = mark, by_cost = 0.72 - 0.6 * share - 0.144 / (share + 0.2);
    } else {
      const Pack inverse = (1 + SOFT_BEND * mark) * (1 / (1 + SOFT_BEND)), depth = mark / inverse;
      const Pack power = SOFT_LIFT * fifth_power(depth);
      share = power * inverse * (6 + SOFT_BEND * mark) * (1 / SOFT_BAND);
      by_cost = power * mark + share * (SOFT_BAND * (1 - depth) - (SOFT_SAG + SOFT_LIFT));
      // Rounding must leave no chance behind where all is exercised.
      share = mark < 1 ? share : mark;
    }
  }
};

// What waiting half of a step of length dt costs, as a share of each term.
template <int D>
struct Yields {
  double share[D + 1];

  HOC Yields(const Contract& contract, double dt) {
    HOC_UNROLL
    for (int k = 0; k <= D; ++k) {
      double variance = 0;
      HOC_UNROLL
      for (int axis = 0; axis < D; ++axis)
        variance += k < D ? contract.loadings[k][axis] * contract.loadings[k][axis] : 0;
      const double yield = -(contract.growth[k] + variance / 2);
      // Rounding must not turn a yield of zero into a cost.
      share[k] = fabs(yield) > 1e-14 * variance ? yield * dt / 2 : 0;
    }
  }
};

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

  // The nodes from i on after the choice to exercise, for a payoff of this signed kind.
  template <int Kind, bool Taped = false, bool Soft = Taped>
  HOC Pack chosen(long i, Pack waiting, const Yields<D>& yields, Mark* marks = nullptr) const {
    const double interest = amount[D] * yields.share[D];
    Pack value = amount[0] * load(table + i), cost = value * yields.share[0] + interest;
    HOC_UNROLL
    for (int k = 1; k < D; ++k) {
      const Pack next = amount[k] * load(table + k * D * pitch + i);
      value = combined<Kind>(value, next);
      cost = follow<Kind>(cost, next * yields.share[k], interest, value == next);
    }
    if constexpr (Soft && D > 1)
      return exercise_softly<Taped>(value + amount[D], waiting, cost, marks);
    else
      return exercise_or_wait<D, Taped>(value + amount[D], waiting, cost, marks);
  }

  // The excess of any payoff, with the underlying's own kinks rounded over `width` in x.
  HOC double excess(const Contract& contract, int i, double width) const {
    return Payoff(contract).excess<D>(contract, [&](int k) { return k < D ? term(k, i) : amount[D]; }, width);
  }
};

// American exercise at time t, after a step of length dt that did not include it.
template <int D>
HOC_APART void project(Team& team, const Contract& contract, const Grid<D>& grid, const double* terms, double t,
                       double dt, bool soft, double* u) {
  const Obstacle<D> obstacle(contract, grid, terms, t);
  const Yields<D> yields(contract, min_of(dt, grid.h * grid.h / 3));
  Payoff(contract).with_signed_kind([&](auto kind) {
    grid.each_row(team, [&](int j, int l) {
      const Obstacle<D> row = obstacle.on_row(j, l);
      double* to = u + grid.offset(j, l);
      team.along(0, (grid.points + PACK - 1) / PACK, [&](int pack) {
        constexpr int KIND = decltype(kind)::value;
        const int i = pack * PACK;
        store(to + i, soft ? row.template chosen<KIND, false, true>(i, load(to + i), yields)
                           : row.template chosen<KIND>(i, load(to + i), yields));
      });
    });
  });
  team.sync();
}
