// Delta and gamma of a three-asset European at any covariance, with no differences and so nothing to magnify.
//
// Along a line, delta is a sum of normal tails, and gamma the density at each kink. Across the lines both jump where
// kinks meet, and gamma has a pole where a kink turns back. So those places are found first, and adaptive quadrature
// takes the pieces between them. It is serial, and runs on the CPU for every solver and back end.

// The 15-point Kronrod rule on [-1, 1], from the outside in. Its odd nodes are the 7-point Gauss rule's.
HOC_TABLE double KRONROD_NODES[] = {0.991455371120813, 0.949107912342759, 0.864864423359769, 0.741531185599394,
                                    0.586087235467691, 0.405845151377397, 0.207784955007898, 0};
HOC_TABLE double KRONROD_WEIGHTS[] = {0.022935322010529, 0.063092092629979, 0.104790010322250, 0.140653259715525,
                                      0.169004726639267, 0.190350578064785, 0.204432940075298, 0.209482141084728};
HOC_TABLE double GAUSS_WEIGHTS[] = {0, 0.129484966168870, 0, 0.279705391489277,
                                    0, 0.381830050505119, 0, 0.417959183673469};

HOC double normal_density(double x) { return exp(-x * x / 2) * 0.3989422804014327; }

template <int N>
struct Integral {
  Vector<N> value{}, error{};

  HOC void add(double weight, const Integral& other) {
    value = plus(value, weight, other.value), error = plus(error, weight, other.error);
  }
};

// What one rule may add to the error of an integral.
HOC double quadrature_slack(double value) { return (SETTLED_RELATIVE * fabs(value) + SETTLED_ABSOLUTE / 10) / 20; }

// The integral of a smooth f times the normal density, by the trapezoid rule. Returns false if that is slow to settle.
template <int N, class Function>
HOC_APART bool integrate_smooth(double radius, Function f, Integral<N>& total) {
  Integral<N> sum;
  for (double step = 1.2; step > 0.1; step /= 2) {
    const Vector<N> before = total.value;
    const bool first = step == 1.2;
    for (int node = -(int)(radius / step); node * step <= radius; ++node)
      if (first || node % 2) sum.add(normal_density(node * step), f(node * step));
    total = {}, total.add(step, sum);
    bool settled = !first;
    for (int r = 0; r < N; ++r) {
      const double gap = fabs(total.value[r] - before[r]);
      settled = settled && gap <= quadrature_slack(total.value[r]) + total.error[r];
      total.error[r] += gap;
    }
    if (settled) return true;
  }
  return false;
}

// Adds the integral of f times the normal density. With Poles the nodes crowd at both ends, which makes a root of
// the distance regular there.
template <bool Poles, int N, class Function>
HOC_APART void integrate(double low, double high, Function f, Integral<N>& total) {
  constexpr double NARROWEST = 1. / 16384;
  int panels = 0;
  HOC_ROLLED
  for (double start = 0, width = high - low > 6 ? 0.5 : 1; start < 1;) {
    Integral<N> panel;
    Vector<N> gauss{};
    for (int node = 0; node < 15; ++node) {
      const int entry = node < 8 ? node : 14 - node;
      const double u = start + width / 2 * (1 + (node < 8 ? -1 : 1) * KRONROD_NODES[entry]);
      const double x = low + (high - low) * (Poles ? u * u * (3 - 2 * u) : u);
      const double weight = width / 2 * (high - low) * (Poles ? 6 * u * (1 - u) : 1) * normal_density(x);
      const Integral<N> here = f(x);
      panel.add(weight * KRONROD_WEIGHTS[entry], here);
      gauss = plus(gauss, weight * GAUSS_WEIGHTS[entry], here.value);
    }
    bool settled = true;
    for (int r = 0; r < N; ++r) {
      // Where the two rules nearly agree, Kronrod's is much the better.
      double gap = fabs(panel.value[r] - gauss[r]);
      gap *= min_of(1, sqrt(100 * gap / (fabs(panel.value[r]) + 1e-300)));
      settled = settled && gap <= quadrature_slack(panel.value[r]) + panel.error[r];
      panel.error[r] += gap;
    }
    if (!settled && width > NARROWEST && ++panels < 40) {
      width /= 2;
      continue;
    }
    total.add(1, panel);
    start += width;
    while (width < 1 && fmod(start, 2 * width) == 0) width *= 2;
  }
}

template <int D>
class KinkIntegrals {
  static_assert(D == 3);
  // The gradient and the upper Hessian in the log spots; then the gradient times x on axes 1 and 2, as a check.
  static constexpr int HESSIAN = D, MOMENTS = HESSIAN + D * (D + 1) / 2, N = MOMENTS + 2 * D;
  static constexpr int POINTS = 65, PITCH = 72, SCANS = 12, MOST_PIECES = 24;
  const Problem<D>& problem;
  Contract contract{};
  Grid<D> grid;
  Pencil<D> pencil;
  Vector<D> lengths, mean;  // the second is of exp(loading × x) along axis 0
  double table[D * PITCH], radius;
  bool smooth;  // whether every line crosses one kink at most, and squarely

 public:
  HOC KinkIntegrals(const Team& team, const Problem<D>& of) : problem(of) {
    Matrix<D> loadings = eigen<D>(problem.covariance, lengths);
    for (int i = 0; i < D; ++i)
      for (int axis = 0; axis < D; ++axis) loadings[i][axis] *= lengths[axis];
    const Crossing<D> crossing(problem, loadings);
    Vector<D> direction = crossing.best_direction();
    smooth = problem.payoff.curved() && crossing.least_cosine(direction) >= LEAST_CROSSING;
    for (int axis = 1; axis < D; ++axis) direction[axis] *= lengths[axis] > 0;
    contract = record_of(problem, times<D>(loadings, basis_from<D>(unit(direction))), {{1, 1}});
    for (int k = 0; k < D; ++k) mean[k] = exp(contract.loadings[k][0] * contract.loadings[k][0] / 2);
    radius = sqrt(2 * log(1e9 * problem.size() / min_of(problem.widest, 1))) + problem.widest;
    grid = {POINTS, PITCH, 0, radius / (POINTS / 2 + MARGIN)};
    pencil.prepare(team, contract, grid, !problem.payoff.curved(), table);
  }

  // Fills the results after the value, as a grid in the log spots would. Returns false if they cannot be trusted.
  HOC_APART bool solve(double* results, double* errors) const {
    if (sits_on_a_kink()) return false;
    Integral<N> all;
    const auto plane = [&](double x2) { return on_plane(x2); };
    if (lengths[2] == 0)
      all = on_plane(0);
    else if (!(smooth && integrate_smooth(radius, plane, all)))
      all = {}, integrate<false>(-radius, radius, plane, all);
    for (int r = 0; r < MOMENTS; ++r) results[r + 1] = all.value[r], errors[r + 1] = all.error[r];
    // By parts, each moment is the Hessian times that axis's loadings. A kink that no line crossed would break that.
    const Sensitivity<D> found = Sensitivity<D>::of(identity<D>(), results);
    for (int r = MOMENTS; r < N; ++r) {
      const int axis = 1 + (r - MOMENTS) / D, k = (r - MOMENTS) % D;
      double gap = -all.value[r];
      for (int j = 0; j < D; ++j) gap += found.second[k][j] * contract.loadings[j][axis];
      if (!(fabs(gap) <= SETTLED_ABSOLUTE + SETTLED_RELATIVE * fabs(found.first[k]))) return false;
    }
    return true;
  }

 private:
  // Whether two sides of a kink are equal and move together, so that the price itself has that kink.
  HOC bool sits_on_a_kink() const {
    const auto balanced = [&](const Vector<D + 1>& terms) {
      double sum = terms[D], size = fabs(terms[D]);
      Vector<D> slope{};
      for (int k = 0; k < D; ++k)
        sum += terms[k], size += fabs(terms[k]), slope = plus(slope, terms[k], vector_at<D>(contract.loadings[k]));
      return fabs(sum) + sqrt(dot(slope, slope)) < 1e-6 * size;
    };
    if (problem.payoff.curved()) return balanced(problem.forward);
    for (int first = 0; first < D; ++first)
      for (int second = first + 1; second <= D; ++second) {
        Vector<D + 1> two{};
        two[first] = problem.forward[first], two[second] = (second < D ? -1 : 1) * problem.forward[second];
        if (balanced(two)) return true;
      }
    return false;
  }

  template <class Change>
  HOC void each_change(double x1, double x2, Change change) const {
    problem.payoff.each_change(Line<D>(pencil, contract, x1, x2), POINTS / 2 + MARGIN, change);
  }

  // The same for two lines that cross the same kinks in the same order.
  HOC_APART unsigned long long pattern(double x1, double x2) const {
    unsigned long long code = 0;
    each_change(x1, x2, [&](int, double, const double* jump) {
      for (int k = 0; k <= D; ++k) code = 3 * code + (jump[k] > 0) + 2 * (jump[k] < 0);
    });
    return code;
  }

  HOC_APART Integral<N> on_line(double x1, double x2) const {
    Integral<N> line;
    Vector<D> delta{};
    each_change(x1, x2, [&](int cell, double fraction, const double* jump) {
      const double x0 = grid.x(cell + fraction - MARGIN);
      Vector<D> at_kink{};
      double slope = 0;
      for (int k = 0; k < D; ++k) {
        if (jump[k] == 0) continue;
        const double b = contract.loadings[k][0];
        delta[k] += jump[k] * mean[k] * (cell < 0 ? 1 : erfc((x0 - b) / sqrt(2.0)) / 2);
        at_kink[k] = jump[k] * exp(b * x0), slope += at_kink[k] * b;
      }
      const double density = cell < 0 || slope == 0 ? 0 : normal_density(x0) / slope;
      for (int i = 0, r = HESSIAN; i < D; ++i)
        for (int j = i; j < D; ++j) line.value[r++] += density * at_kink[i] * at_kink[j];
    });
    for (int k = 0, diagonal = HESSIAN; k < D; diagonal += D - k++) {
      line.value[k] = delta[k], line.value[diagonal] += delta[k];
      line.value[MOMENTS + k] = delta[k] * x1, line.value[MOMENTS + D + k] = delta[k] * x2;
    }
    return line;
  }

  // Where a basket is stationary on a plane, along axis 1; or NaN. A small closed kink lies round that point.
  HOC double stationary(double x2) const {
    Matrix<D> system;
    for (int k = 0; k < D; ++k) system[k] = {{contract.loadings[k][0], contract.loadings[k][1], -1}};
    const Matrix<D> columns = transposed<D>(system);
    const Vector<D> terms = cross(columns[0], columns[1]);
    Vector<D> logs;
    for (int k = 0; k < D; ++k) logs[k] = log(fabs(terms[k] / pencil.amount[k])) - contract.loadings[k][2] * x2;
    return dot(inverse_of(system)[1], logs);
  }

  HOC_APART Integral<N> on_plane(double x2) const {
    if (lengths[1] == 0) return on_line(0, x2);
    Integral<N> plane;
    const auto line = [&](double x1) { return on_line(x1, x2); };
    if (smooth && integrate_smooth(radius, line, plane)) return plane;
    plane = {};
    const auto add_piece = [&](double low, double high) {
      const bool poles = problem.payoff.curved() && high - low < 2 * radius;
      poles ? integrate<true>(low, high, line, plane) : integrate<false>(low, high, line, plane);
    };
    const double centre = problem.payoff.curved() ? stationary(x2) : radius;
    double start = -radius, known = start;
    unsigned long long current = pattern(start, x2);
    for (int pieces = 0; known < radius;) {
      const double step = min_of(known + 2 * radius / SCANS, radius);
      double other = known < centre && centre < step ? centre : step;
      if (pattern(other, x2) != current) {
        // A pole has the root of this much beside it.
        while (other - known > (problem.payoff.curved() ? 1e-13 : 1e-8)) {
          const double middle = (known + other) / 2;
          (pattern(middle, x2) == current ? known : other) = middle;
        }
        add_piece(start, known);
        start = other, current = pattern(other, x2);
        if (++pieces > MOST_PIECES) return plane.value[0] = not_a_number(), plane;
      }
      known = other;
    }
    add_piece(start, radius);
    return plane;
  }
};

// For the compiled path. Returns false unless the Greeks come within their target.
template <int D>
HOC_APART bool from_kinks(const Team& team, const Problem<D>& problem, const Quotes<D>& quotes,
                          const Estimate<D, false>& price, Greeks<D>& found) {
  Estimate<D, true> all;
  all.results[0] = price.results[0], all.errors[0] = price.errors[0];
  if (!KinkIntegrals<D>(team, problem).solve(all.results.item, all.errors.item)) return false;
  found.read(problem, quotes, identity<D>(), all.results.item, all.errors.item);
  return found.within(GREEK_TARGET);
}

// For the general engine, which has filled the results with NaN.
template <int D>
HOC_APART void integrate_kinks(const Team& team, const KinkCall& call, long long count) {
  for (long long n = 0; n < count; ++n) {
    const Problem<D> problem = problem_in<D>(call, n);
    Estimate<D, true> all;
    if (!KinkIntegrals<D>(team, problem).solve(all.results.item, all.errors.item)) continue;
    for (int r = 1; r < TransposedMarch<D, true>::RESULTS; ++r)
      entry(call.results, 0, n, r) = all.results[r], entry(call.errors, 0, n, r) = all.errors[r];
  }
}
