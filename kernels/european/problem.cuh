// One contract without units; gpu_hoc/engine/flat/problem.py is the twin. A European needs only the market's totals.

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

// From a record that the general engine has filled.
template <int D, class Call>
HOC Problem<D> problem_in(const Call& call, long long n) {
  Problem<D> problem(Payoff(call.underlying, call.shape, entry(call.sign, 0, n)));
  for (int k = 0; k <= D; ++k) problem.forward[k] = entry(call.forward, 0, n, k);
  for (int i = 0; i < D; ++i)
    for (int j = 0; j < D; ++j) problem.covariance[i][j] = entry(call.covariance, 0, n, i, j);
  problem.complete();
  return problem;
}

template <int D>
HOC_LEAN Contract record_of(const Problem<D>& problem, const Matrix<D>& loadings, const Vector<2>& spacing) {
  Contract contract{};
  for (int k = 0; k <= D; ++k) contract.amount[k] = problem.forward[k];
  for (int k = 0; k < D; ++k) {
    contract.growth[k] = -problem.covariance[k][k] / 2;
    for (int axis = 0; axis < D; ++axis) contract.loadings[k][axis] = loadings[k][axis];
  }
  contract.underlying = problem.payoff.underlying;
  contract.shape = problem.payoff.shape;
  contract.sign = problem.payoff.sign;
  contract.spacing[0] = spacing[0], contract.spacing[1] = spacing[1];
  return contract;
}
