// Sums of exponentials along a line parallel to axis 0; gpu_hoc/scheme/line.py is the twin.
// The position z counts cells from MARGIN nodes before the grid's first node.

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
  int cells, pitch;
  bool small;                          // whether small_exp serves within a cell
  double amount[D + 1], level[D + 1];  // the terms at x = 0, and the logarithms of their sizes if wanted
  double slope[D];                     // of each term's logarithm, per cell
  double* power;                       // [k][z]: how term k varies along the line

  HOC void prepare(const Team& team, const Contract& contract, const Grid<D>& grid, bool levels, double* table) {
    cells = grid.points + 2 * MARGIN - 1;
    pitch = grid.pitch;
    power = table;
    small = true;
    HOC_UNROLL
    for (int k = 0; k <= D; ++k) {
      amount[k] = contract.amount[k] * exp(contract.growth[k]);
      // A worthless asset lies below all others, and a strike that is not positive below that.
      const double size = k < D ? amount[k] : -amount[k];
      level[k] = levels && size > 0 ? log(size) : k < D ? -1e30 : -2e30;
    }
    HOC_UNROLL
    for (int k = 0; k < D; ++k) {
      const double load = contract.loadings[k][0];
      slope[k] = load * grid.h;
      small = small && fabs(slope[k]) < 0.3;
      team.each(cells / PACK + 1, [&](int pack) {
        store(power + k * pitch + pack * PACK, exp(load * grid.x((double)(pack * PACK - MARGIN) + lane_numbers())));
      });
    }
  }
};

template <int D>
struct Line {
  const Pencil<D>& pencil;
  double amount[D + 1], level[D + 1];

  HOC Line(const Pencil<D>& of, const Contract& contract, double x1, double x2) : pencil(of) {
    HOC_UNROLL
    for (int k = 0; k < D; ++k) {
      const double shift = contract.loadings[k][1] * x1 + contract.loadings[k][2] * x2;
      amount[k] = pencil.amount[k] * exp(shift);
      level[k] = pencil.level[k] + shift;
    }
    amount[D] = pencil.amount[D];
    level[D] = pencil.level[D];
  }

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

  // Splits the line at first <= second into three parts, on each of which the sum is monotone.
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

  // The root between two points where the sum has opposite signs: bisect the nodes, then Newton.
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
};
