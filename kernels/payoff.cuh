// A payoff is an underlying and a shape; gpu_hoc/scheme/payoff.py is the twin and has the definitions.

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

// Two signed terms, as the underlying of this kind combines them.
template <int Kind>
HOC Pack combined(Pack a, Pack b) {
  return Kind == UnderlyingKind::SUM ? a + b : Kind == UnderlyingKind::MAX ? larger(a, b) : smaller(a, b);
}

// `base` plus something that goes with each term, combined as the terms were. `leads` says that the next term won.
template <int Kind, class Mask>
HOC Pack follow(Pack so_far, Pack next, double base, Mask leads) {
  return Kind == UnderlyingKind::SUM ? so_far + next : leads ? base + next : so_far;
}

struct Payoff {
  int underlying, shape;
  double sign;

  HOC Payoff(double underlying_kind, double shape_kind, double side)
      : underlying((int)underlying_kind), shape((int)shape_kind), sign(side) {}
  HOC Payoff(const Contract& contract) : Payoff(contract.underlying, contract.shape, contract.sign) {}

  // A kernel gives NaN for any other.
  HOC bool known() const {
    const bool extreme = underlying == UnderlyingKind::MAX || underlying == UnderlyingKind::MIN;
    return (curved() || extreme) && shape == ShapeKind::RAMP;
  }

  // Whether one curved kink is all that it makes. Otherwise its kinks are planes, where two terms balance.
  HOC bool curved() const { return underlying == UnderlyingKind::SUM; }
  HOC bool is_ramp_on_a_sum() const { return curved() && shape == ShapeKind::RAMP; }

  // How the terms combine once they carry the sign: a put on the maximum takes their minimum.
  HOC int signed_kind() const {
    return curved() || sign > 0 ? underlying : UnderlyingKind::MAX + UnderlyingKind::MIN - underlying;
  }
  HOC bool has_ridge() const { return signed_kind() == UnderlyingKind::MIN; }

  // Calls body(Count<signed_kind()>{}), so that a hot loop is compiled for each kind.
  template <class Body>
  HOC void with_signed_kind(Body body) const {
    const int kind = signed_kind();
    if (kind == UnderlyingKind::SUM) body(Count<UnderlyingKind::SUM>{});
    if (kind == UnderlyingKind::MAX) body(Count<UnderlyingKind::MAX>{});
    if (kind == UnderlyingKind::MIN) body(Count<UnderlyingKind::MIN>{});
  }

  HOC bool leads(double holding, double other) const {
    return underlying == UnderlyingKind::MAX ? holding > other : holding < other;
  }

  // What the tolerance is relative to, from that of the holdings so far and the size of the next.
  HOC double scale(double so_far, double size) const { return curved() ? so_far + size : bound(so_far, size); }

  // Roughly a bound on the underlying's size, from those of two holdings.
  HOC double bound(double one, double other) const {
    return underlying == UnderlyingKind::MIN ? min_of(one, other) : max_of(one, other);
  }

  // The gradient in the log spots, up to a factor, and on one side of any kink.
  template <int D>
  HOC void normal(const double* holdings, double* weights) const {
    int leader = 0;
    for (int k = 1; k < D; ++k) leader = leads(holdings[k], holdings[leader]) ? k : leader;
    for (int k = 0; k < D; ++k) weights[k] = curved() ? holdings[k] : k == leader;
  }

  HOC double value(double excess) const { return positive(excess); }

  // From term(k), which carries the sign, with the underlying's own kinks rounded over `width` in x.
  template <int D, class Term>
  HOC double excess(const Contract& contract, Term term, double width) const {
    if (curved() || D == 1) {
      double sum = term(D);
      HOC_UNROLL
      for (int k = 0; k < D; ++k) sum += term(k);
      return sum;
    }
    const Leaders two = leaders<D>(term);
    double squared = 0;
    HOC_UNROLL
    for (int axis = 0; axis < D; ++axis) {
      const double slope =
          two.best * contract.loadings[two.leader][axis] - two.second * contract.loadings[two.runner][axis];
      squared += slope * slope;
    }
    const double side = has_ridge() ? -1 : 1;
    return two.second + side * soft_ramp(side * (two.best - two.second), width * sqrt(squared)) + term(D);
  }

  // The signed term that a maximum or minimum chooses, the one that comes next, and their assets.
  struct Leaders {
    double best, second;
    int leader, runner;
  };

  template <int D, class Term>
  HOC Leaders leaders(Term term) const {
    const double side = has_ridge() ? -1 : 1;
    Leaders two{term(0), -side * 1e300, 0, 0};
    HOC_UNROLL
    for (int k = 1; k < D; ++k) {
      const double next = term(k);
      if (side * next > side * two.best)
        two = {next, two.best, k, two.leader};
      else if (side * next > side * two.second)
        two.second = next, two.runner = k;
    }
    return two;
  }

  // Calls change(cell, fraction, jump) for what is paid from z = 0, with cell -1, and then at each kink from
  // left to right. jump[k] is what the change adds to the amount of term k.
  template <int D, class Change>
  HOC void each_change(const Line<D>& line, int centre, Change change) const {
    // A formula is a mask of the terms that make up the excess; none do where it is negative.
    const auto switched = [&](int cell, double fraction, int before, int after) HOC_LAMBDA {
      double jump[D + 1];
      HOC_UNROLL
      for (int k = 0; k <= D; ++k) jump[k] = ((after >> k & 1) - (before >> k & 1)) * sign * line.amount[k];
      change(cell, fraction, jump);
    };
    if (curved())
      sum_changes(line, switched);
    else
      extreme_changes(line, centre, switched);
  }

 private:
  template <int D, class Change>
  HOC void sum_changes(const Line<D>& line, Change change) const {
    constexpr int ALL = (2 << D) - 1;
    double first, second, low = 0, at_low = line.at_node(0);
    line.turning_points(first, second);
    int formula = (at_low > 0) == (sign > 0) ? ALL : 0;
    change(-1, 0.0, 0, formula);
    HOC_ROLLED
    for (int part = 0; part < 3; ++part) {
      const double high = part == 0 ? first : part == 1 ? second : line.pencil.cells;
      if (high <= low) continue;
      const double at_high = line.at(high);
      if ((at_low > 0) != (at_high > 0)) {
        int cell;
        double fraction;
        line.root(low, high, at_low, at_high, cell, fraction);
        change(cell, fraction, formula, formula ^ ALL);
        formula ^= ALL;
      }
      low = high;
      at_low = at_high;
    }
  }

  // The logarithms of the terms are straight lines, so every kink is where two of them cross.
  template <int D, class Change>
  HOC void extreme_changes(const Line<D>& line, int centre, Change change) const {
    const Pencil<D>& pencil = line.pencil;
    const double* level = line.level;
    double cuts[D * (D + 1) / 2];
    int pair = 0;
    HOC_UNROLL
    for (int k = 0; k < D; ++k) {
      HOC_UNROLL
      for (int m = k + 1; m <= D; ++m) {
        const double closing = pencil.slope[k] - (m < D ? pencil.slope[m] : 0);
        cuts[pair++] = closing != 0 ? centre + (level[m] - level[k]) / closing : 0;
      }
    }
    int formula = 0;
    HOC_ROLLED
    for (double low = 0, high; low < pencil.cells; low = high) {
      high = pencil.cells;
      HOC_UNROLL
      for (int c = 0; c < D * (D + 1) / 2; ++c)
        if (cuts[c] > low && cuts[c] < high) high = cuts[c];
      const double z = (low + high) / 2 - centre;
      double extreme = level[0] + pencil.slope[0] * z;
      int chosen = 0;
      HOC_UNROLL
      for (int k = 1; k < D; ++k) {
        const double value = level[k] + pencil.slope[k] * z;
        if (leads(value, extreme)) extreme = value, chosen = k;
      }
      const int next = (extreme > level[D]) == (sign > 0) ? 1 << chosen | 1 << D : 0;
      if (next != formula) change(low == 0 ? -1 : (int)low, low - (int)low, formula, next);
      formula = next;
    }
  }
};
