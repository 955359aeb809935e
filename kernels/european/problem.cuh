// One contract without units; gpu_hoc/engine/problem.py is the twin. A European needs only the market's totals.

template <int D>
struct Problem {
  Payoff payoff;
  Vector<D + 1> forward;
  Matrix<D> covariance;
  double strike = 0;
  // complete() derives the rest.
  Vector<D> deviation;
  double widest, largest;

  HOC explicit Problem(const Payoff& of) : payoff(of) {}

  HOC void complete() {
    widest = 0, largest = fabs(forward[0]);
    for (int k = 0; k < D; ++k) {
      deviation[k] = sqrt(covariance[k][k]);
      widest = max_of(widest, deviation[k]);
      largest = payoff.bound(largest, fabs(forward[k]));
    }
    largest = max_of(largest, 1);
  }

  // Of the payoff's terms together, which is what rounding scales with.
  HOC double size() const {
    double sum = fabs(forward[D]);
    for (int k = 0; k < D; ++k) sum += min_of(fabs(forward[k]), RELEVANT * largest);
    return sum;
  }

  HOC bool deterministic() const {
    for (int k = 0; k < D; ++k)
      if (deviation[k] * forward[k] != 0) return false;
    return true;
  }
};
