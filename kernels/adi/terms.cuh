// An option's payoff at a node; gpu_hoc/scheme/adi/terms.py is the twin.

// The terms in today's money, with the sign of the call or put folded in, once `passed` of a period is marched.
template <int D>
struct TermsNow {
  double amount[D + 1], forgone[D + 1], rebate;
  int kind;
  const Axis* axes;

  HOC TermsNow(const Terms& terms, const Axis* of, double passed) : axes(of) {
    const double* list = list_of(terms);
    HOC_UNROLL
    for (int k = 0; k <= D; ++k) {
      amount[k] = terms.sign * list[3 * k] * exp(passed * list[3 * k + 1]);
      forgone[k] = list[3 * k + 2];
    }
    rebate = terms.rebate == 0 ? 0 : terms.rebate * exp(passed * list[3 * D + 1]);
    kind = D == 1 ? UnderlyingKind::SUM : Payoff(terms.underlying, ShapeKind::RAMP, terms.sign).signed_kind();
  }

  HOC double holding(int k, const int* node) const { return amount[k] * axes[k].row(Axis::SPOT)[node[k]]; }
  // Of a holding, over one cell.
  HOC double change(int k, const int* node) const {
    return fabs(holding(k, node)) * min_of(axes[k].row(Axis::SPACING)[node[k]], WIDEST_SMOOTHING);
  }

  HOC double excess(const int* node) const {
    double level = holding(0, node);
    HOC_UNROLL
    for (int k = 1; k < D; ++k) {
      const double next = holding(k, node);
      level = kind == UnderlyingKind::SUM   ? level + next
              : kind == UnderlyingKind::MAX ? max_of(level, next)
                                            : min_of(level, next);
    }
    return level + amount[D];
  }

  HOC double steepest(const int* node) const {
    double most = 0;
    HOC_UNROLL
    for (int k = 0; k < D; ++k) most = max_of(most, change(k, node));
    return most;
  }

  // The excess, or with `floored` its positive part, with each kink smoothed as far as it is exposed.
  HOC double smoothed(const int* node, bool floored) const {
    if (kind == UnderlyingKind::SUM) return floored ? soft_ramp(excess(node), steepest(node)) : excess(node);
    const double side = kind == UnderlyingKind::MAX ? 1 : -1;
    double value[D], step[D], sum = floored ? positive(excess(node)) : excess(node);
    HOC_UNROLL
    for (int k = 0; k < D; ++k) value[k] = holding(k, node) + amount[D], step[k] = change(k, node) + 1e-300;
    HOC_UNROLL
    for (int a = 0; a < D; ++a) {
      if (floored && fabs(value[a]) < 3 * step[a]) {
        double part = kink_correction(value[a], step[a]);
        HOC_UNROLL
        for (int c = 0; c < D; ++c) part *= c == a ? 1 : soft_step(-side * value[c] / step[c]);
        sum += part;
      }
      HOC_UNROLL
      for (int b = a + 1; b < D; ++b) {
        const double width = max_of(step[a], step[b]), mean = (value[a] + value[b]) / 2;
        if (!(fabs(value[a] - value[b]) < 3 * width)) continue;
        double part = side * kink_correction(value[a] - value[b], width) * (floored ? soft_step(mean / width) : 1);
        const int c = (3 - a - b) % D;
        if (D == 3) part *= soft_step(side * (mean - value[c]) / max_of(width, step[c]));
        sum += part;
      }
    }
    return sum;
  }

  // One where a basket's excess is positive.
  HOC double digital(const int* node) const {
    double rise[D], steepest = 1e-300, sum = 0, weights = 1e-300;
    HOC_UNROLL
    for (int k = 0; k < D; ++k) {
      rise[k] = holding(k, node) * axes[k].row(Axis::SPACING)[node[k]];
      steepest = max_of(steepest, fabs(rise[k]));
    }
    const double above = excess(node);
    if (!(fabs(above) < 3 * (1 + MOST_CURVE) * steepest)) return above > 0;
    HOC_UNROLL
    for (int k = 0; k < D; ++k) {
      const double cells = above / (fabs(rise[k]) + 1e-100), share = rise[k] / steepest * (rise[k] / steepest);
      const double bend = axes[k].row(Axis::SPACING)[node[k]] + axes[k].row(Axis::BEND)[node[k]];
      const double curved = max_of(-MOST_CURVE, min_of(MOST_CURVE, cells * (rise[k] > 0 ? bend : -bend) / 2));
      sum += share * share * soft_step(cells / (1 - curved)), weights += share * share;
    }
    return sum / weights;
  }

  // What a claim that may be exercised is worth on a wall: the holder acts just before the knock.
  HOC double on_wall(const int* node) const { return soft_ramp(excess(node) - rebate, 0); }
};

// American exercise after a step that took this `share` of the period. `lift`, if any, gets what it adds.
template <int D, int Kind>
HOC void exercise_after_step(Team& team, const Box<D>& box, const TermsNow<D>& terms, double share, double* u,
                             double* lift) {
  const double* spots = terms.axes[0].row(Axis::SPOT);
  const double strike = terms.amount[D] - terms.rebate, interest = terms.amount[D] * terms.forgone[D] * share / 2;
  const double first = box.range[0].first, last = box.range[0].last;
  double yield[D];
  HOC_UNROLL
  for (int k = 0; k < D; ++k) yield[k] = terms.forgone[k] * share / 2;
  box.each_row(team, [&](int j, int l) HOC_LAMBDA {
    const int row = box.offset(j, l), node[3] = {0, j, l};
    double held[D];
    HOC_UNROLL
    for (int k = 0; k < D; ++k) held[k] = k ? terms.holding(k, node) : terms.amount[0];
    box.each_pack(team, [&](int i) HOC_LAMBDA {
      Pack value = held[0] * load(spots + i), cost = value * yield[0] + interest;
      HOC_UNROLL
      for (int k = 1; k < D; ++k) {
        const Pack next = Pack{} + held[k];
        value = combined<Kind>(value, next);
        cost = follow<Kind>(cost, next * yield[k], interest, value == next);
      }
      const Pack waiting = load(u + row + i), index = (double)i + lane_numbers();
      Pack chosen = exercise_or_wait<2>(value + strike, waiting, cost);
      // Where waiting costs nothing, a value below the payoff is the smoothing's own lobe.
      chosen = cost > Pack{} ? chosen : waiting;
      chosen = smaller(index - first, last - index) >= Pack{} ? chosen : waiting;
      store(u + row + i, chosen);
      if (lift) store(lift + row + i, chosen - waiting);
    });
  });
  team.sync();
}
