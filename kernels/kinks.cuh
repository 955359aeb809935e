// Where the payoff changes formula along a line parallel to axis 0.
// The position z counts cells from MARGIN nodes before the grid's first node.

HOC_CONSTANT int MARGIN = 3;  // half the support of the smoothing kernel

// exp(z) for |z| < 0.3, which covers the change within one cell of all but the coarsest grids.
template <class T>
HOC T small_exp(T z) {
  const T z2 = z * z, z4 = z2 * z2;
  const T low = (1 + z) + z2 * (1. / 2 + z * (1. / 6));
  const T middle = (1. / 24 + z * (1. / 120)) + z2 * (1. / 720 + z * (1. / 5040));
  const T high = (1. / 40320 + z * (1. / 362880)) + z2 * (1. / 3628800 + z * (1. / 39916800));
  return low + z4 * (middle + z4 * high);
}

// What all the lines of one contract share, at maturity.
template <int D>
struct Pencil {
  int payoff, cells, pitch;
  bool small;  // whether small_exp serves within a cell
  double sign;
  double amount[D + 1], level[D + 1];  // the terms at x = 0, and the logarithms of their sizes
  double slope[D];                     // of each term's logarithm, per cell
  double* power;                       // [k][z]: how term k varies along the line

  HOC void prepare(const Team& team, const Contract& contract, const Grid<D>& grid, double* table) {
    payoff = (int)contract.payoff;
    sign = contract.sign;
    cells = grid.points + 2 * MARGIN - 1;
    pitch = grid.pitch;
    power = table;
    small = true;
    HOC_UNROLL
    for (int k = 0; k <= D; ++k) {
      amount[k] = contract.amount[k] * exp(contract.growth[k]);
      // A worthless asset lies below all others, and a strike that is not positive below that.
      const double size = k < D ? amount[k] : -amount[k];
      level[k] = payoff != BASKET && size > 0 ? log(size) : k < D ? -1e30 : -2e30;
    }
    HOC_UNROLL
    for (int k = 0; k < D; ++k) {
      const double load = contract.load[k][0];
      slope[k] = load * grid.h;
      small = small && fabs(slope[k]) < 0.3;
      team.each(cells / PACK + 1, [&](int pack) {
        store(power + k * pitch + pack * PACK, exp(load * grid.x((double)(pack * PACK - MARGIN) + lane_numbers())));
      });
    }
  }
};

// One line. A formula is a mask of the terms that the payoff sums.
template <int D>
struct Line {
  const Pencil<D>& pencil;
  double amount[D + 1], level[D + 1];

  HOC Line(const Pencil<D>& of, const Contract& contract, double x1, double x2) : pencil(of) {
    HOC_UNROLL
    for (int k = 0; k < D; ++k) {
      const double shift = contract.load[k][1] * x1 + contract.load[k][2] * x2;
      amount[k] = pencil.amount[k] * exp(shift);
      level[k] = pencil.level[k] + shift;
    }
    amount[D] = pencil.amount[D];
    level[D] = pencil.level[D];
  }

  // Calls change(cell, fraction, before, after) for the formula that holds from z = 0,
  // and then at each kink, from left to right.
  template <class Change>
  HOC void each_change(int centre, Change change) const {
    if (pencil.payoff == BASKET)
      basket_changes(change);
    else
      rainbow_changes(centre, change);
  }

 private:
  HOC double at_node(int z) const {
    double sum = amount[D];
    HOC_UNROLL
    for (int k = 0; k < D; ++k) sum += amount[k] * pencil.power[k * pencil.pitch + z];
    return sum;
  }

  HOC double in_cell(int cell, double fraction, double& derivative) const {
    double sum = amount[D];
    derivative = 0;
    HOC_UNROLL
    for (int k = 0; k < D; ++k) {
      const double z = pencil.slope[k] * fraction;
      const double term = amount[k] * pencil.power[k * pencil.pitch + cell] * (pencil.small ? small_exp(z) : exp(z));
      sum += term;
      derivative += pencil.slope[k] * term;
    }
    return sum;
  }

  HOC double at(double z) const {
    double derivative;
    return z == (int)z ? at_node((int)z) : in_cell((int)z, z - (int)z, derivative);
  }

  HOC double inside(double z) const { return z > 0 ? (z < pencil.cells ? z : pencil.cells) : 0; }

  // Where p exp(a z) + q exp(b z) vanishes; 0 if it does not within the line.
  HOC double balance(double p, double a, double q, double b) const {
    return p * q < 0 && a != b ? inside(log(-q / p) / (a - b)) : 0;
  }

  // Splits the line at first <= second into three parts, on each of which the basket is monotone.
  HOC void turning_points(double& first, double& second) const {
    const double* s = pencil.slope;
    double rate[3] = {0, 0, 0};
    bool rises = false, falls = false;
    HOC_UNROLL
    for (int k = 0; k < D; ++k) {
      rate[k] = amount[k] * pencil.power[k * pencil.pitch] * s[k];
      rises = rises || rate[k] > 0;
      falls = falls || rate[k] < 0;
    }
    first = second = 0;
    if (!(rises && falls)) return;
    if constexpr (D == 2) second = balance(rate[0], s[0], rate[1], s[1]);
    if constexpr (D == 3) {
      // Rolle: divided by its last term, the derivative has one turning point of its own.
      const double a = s[0] - s[2], b = s[1] - s[2];
      const auto rising = [&](double z) { return rate[0] * exp(a * z) + rate[1] * exp(b * z) + rate[2] > 0; };
      const auto turn = [&](double low, double high) {
        const bool start = rising(low);
        if (start == rising(high)) return low;
        HOC_ROLLED
        while (high - low > 1e-5) {
          const double middle = (low + high) / 2;
          if (rising(middle) == start)
            low = middle;
          else
            high = middle;
        }
        return low;
      };
      const double split = balance(rate[0] * a, a, rate[1] * b, b);
      first = turn(0, split);
      second = turn(split, pencil.cells);
    }
  }

  // The root between two points where the basket has opposite signs: bisect the nodes, then Newton.
  HOC void root(double low, double high, double at_low, double at_high, int& cell, double& fraction) const {
    const bool start = at_low > 0;
    int left = (int)low, right = (int)high + (high > (int)high);
    HOC_ROLLED
    while (right - left > 1) {
      const int middle = (left + right) / 2;
      const bool same = (at_node(middle) > 0) == start;
      left = same ? middle : left;
      right = same ? right : middle;
    }
    if (left > low) low = left, at_low = at_node(left);
    if (right < high) high = right, at_high = at_node(right);
    cell = left;
    low -= cell;
    high -= cell;
    fraction = low + (high - low) * at_low / (at_low - at_high);
    HOC_ROLLED
    for (int round = 0; round < 60; ++round) {
      double derivative;
      const double value = in_cell(cell, fraction, derivative), step = value / derivative;
      if ((value > 0) == start)
        low = fraction;
      else
        high = fraction;
      const bool safe = fraction - step >= low && fraction - step <= high;
      fraction = safe ? fraction - step : (low + high) / 2;
      // The payoff is continuous, so a root's error enters squared; Newton squares it again.
      if ((safe && fabs(step) < 1e-4) || high - low < 1e-9) break;
    }
  }

  template <class Change>
  HOC void basket_changes(Change change) const {
    constexpr int ALL = (2 << D) - 1;
    double first, second, low = 0, at_low = at_node(0);
    turning_points(first, second);
    int formula = (at_low > 0) == (pencil.sign > 0) ? ALL : 0;
    change(-1, 0.0, 0, formula);
    HOC_ROLLED
    for (int part = 0; part < 3; ++part) {
      const double high = part == 0 ? first : part == 1 ? second : pencil.cells;
      if (high <= low) continue;
      const double at_high = at(high);
      if ((at_low > 0) != (at_high > 0)) {
        int cell;
        double fraction;
        root(low, high, at_low, at_high, cell, fraction);
        change(cell, fraction, formula, formula ^ ALL);
        formula ^= ALL;
      }
      low = high;
      at_low = at_high;
    }
  }

  // The logarithms of the terms are straight lines, so every kink is where two of them cross.
  template <class Change>
  HOC void rainbow_changes(int centre, Change change) const {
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
        if (pencil.payoff == MAXIMUM ? value > extreme : value < extreme) extreme = value, chosen = k;
      }
      const int next = (extreme > level[D]) == (pencil.sign > 0) ? 1 << chosen | 1 << D : 0;
      if (next != formula) change(low == 0 ? -1 : (int)low, low - (int)low, formula, next);
      formula = next;
    }
  }
};

// The terms that a change of formula adds to the payoff.
template <int D>
struct Jump {
  double amount[D + 1];

  HOC Jump(const Line<D>& line, int before, int after) {
    HOC_UNROLL
    for (int k = 0; k <= D; ++k) amount[k] = ((after >> k & 1) - (before >> k & 1)) * line.pencil.sign * line.amount[k];
  }
};
