// From derivatives on a grid to Greeks with their errors; gpu_hoc/engine/flat/greeks/identities.py is the twin.

// Derivatives in the log spots.
template <int D>
struct Sensitivity {
  Vector<D> first{};
  Matrix<D> second{};

  // Adds a multiple of one result in x: the value, the gradient, the Hessian by rows.
  HOC void add(const Matrix<D>& inverse, int result, double amount) {
    if (result > 0 && result <= D) first = plus(first, amount, inverse[result - 1]);
    for (int a = 0, next = D + 1; a < D; ++a)
      for (int b = a; b < D; ++b) {
        if (next++ != result) continue;
        const double half = a == b ? amount / 2 : amount;
        for (int i = 0; i < D; ++i)
          for (int j = 0; j < D; ++j)
            second[i][j] += half * (inverse[a][i] * inverse[b][j] + inverse[b][i] * inverse[a][j]);
      }
  }

  static HOC_LEAN Sensitivity of(const Matrix<D>& inverse, const double* results) {
    Sensitivity sum;
    HOC_UNROLL
    for (int r = 1; r < (D + 1) * (D + 2) / 2; ++r) sum.add(inverse, r, results[r]);
    for (int i = 0; i < D; ++i)
      for (int j = 0; j < i; ++j) sum.second[i][j] = sum.second[j][i];
    return sum;
  }
};

// What the Greeks need of a market besides its totals.
template <int D>
struct Quotes {
  double years, rate;
  Vector<D> vol, dividend;
  Matrix<D> correlation;
};

// Over the scale, and with delta and gamma times their spots. So all have the same allowance.
template <int D>
struct Greeks {
  static constexpr int DELTA = 0, GAMMA = D, VEGA = GAMMA + D * D, CEGA = VEGA + D, THETA = CEGA + D * D;
  static constexpr int RHO = THETA + 1, COUNT = RHO + 1;
  Vector<COUNT> values, errors;

  static HOC double allowance(double greek) { return GREEK_RELATIVE * fabs(greek) + GREEK_ABSOLUTE; }

  // From the results in x, and the grids' estimates of their errors.
  HOC_APART void read(const Problem<D>& problem, const Quotes<D>& quotes, const Matrix<D>& loadings,
                      const double* results, const double* estimates) {
    const Matrix<D> inverse = inverse_of(loadings);
    const double root = sqrt(quotes.years), rounding = GREEK_ROUNDING * problem.size();
    values = by_identities(quotes, root, results[0], Sensitivity<D>::of(inverse, results));
    errors = {};
    HOC_ROLLED
    for (int r = 0; r < (D + 1) * (D + 2) / 2; ++r) {
      const double error = GREEK_SAFETY * fabs(estimates[r]) + rounding;
      Sensitivity<D> mode;
      mode.add(inverse, r, error);
      const Vector<COUNT> moved = by_identities(quotes, root, r == 0 ? error : 0, mode);
      HOC_ROLLED
      for (int g = 0; g < COUNT; ++g) errors[g] += fabs(moved[g]);
    }
  }

  HOC bool within(double share) const {
    HOC_ROLLED
    for (int g = 0; g < COUNT; ++g)
      if (!(errors[g] <= share * allowance(values[g]))) return false;
    return true;
  }

 private:
  static HOC_LEAN Vector<COUNT> by_identities(const Quotes<D>& quotes, double root_years, double value,
                                              const Sensitivity<D>& logs) {
    Vector<COUNT> greeks;
    double theta = quotes.rate * value, by_interest = -value;
    for (int i = 0; i < D; ++i) {
      double by_deviation = 0;
      for (int j = 0; j < D; ++j) {
        const double gamma = logs.second[i][j] - (i == j ? logs.first[i] : 0), vols = quotes.vol[i] * quotes.vol[j];
        greeks[GAMMA + D * i + j] = gamma;
        greeks[CEGA + D * i + j] = i == j ? 0 : vols * quotes.years * gamma;
        by_deviation += quotes.correlation[i][j] * quotes.vol[j] * root_years * gamma;
        theta -= vols * quotes.correlation[i][j] * gamma / 2;
      }
      greeks[DELTA + i] = logs.first[i];
      greeks[VEGA + i] = root_years * by_deviation;
      theta -= (quotes.rate - quotes.dividend[i]) * logs.first[i];
      by_interest += logs.first[i];
    }
    greeks[THETA] = theta;
    greeks[RHO] = quotes.years * by_interest;
    return greeks;
  }
};
