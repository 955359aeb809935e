// One contract without units; gpu_hoc/engine/problem.py is the twin. A European needs only the market's totals.

template <int D>
struct Problem {
  Payoff payoff;
  Vector<D + 1> forward;
  Matrix<D> covariance;
  // complete() derives the rest.
  Vector<D> deviation;
  double widest, largest;

  HOC explicit Problem(const Payoff& of) : payoff(of) {}

  HOC void complete() {
    widest = 0, largest = 1;
    for (int k = 0; k < D; ++k) {
      deviation[k] = sqrt(covariance[k][k]);
      widest = max_of(widest, deviation[k]);
      largest = max_of(largest, fabs(forward[k]));
    }
  }

  // Of the payoff's terms together, which is what rounding scales with.
  HOC double size() const {
    double sum = 0;
    for (int k = 0; k <= D; ++k) sum += fabs(forward[k]);
    return sum;
  }

  HOC bool deterministic() const {
    for (int k = 0; k < D; ++k)
      if (deviation[k] * forward[k] != 0) return false;
    return true;
  }
};
