// European contracts from their terms to their results, on several threads; gpu_hoc/engine/direct.py calls it.

// In the order that direct.py passes them. The Greeks are there only if they are wanted.
struct DirectArrays {
  Strided levels, weights;
  Strided sign, strike, maturity, rate, weight, spot, vol, dividend, correlation;
  Strided converged, price, error, delta, gamma, vega, cega, theta, rho;
};

// The twin of Problem.of. Returns the unit of money, which is zero if nothing is held.
template <int D>
double read_problem(const DirectArrays& in, long long n, int payoff, Problem<D>& problem) {
  const double years = in.maturity.at(n);
  double scale = 0;
  Vector<D> deviation;
  for (int i = 0; i < D; ++i) {
    const double weight = in.weight.at(n, i);
    problem.side[i] = (weight > 0) - (weight < 0);
    problem.spot[i] = fabs(weight) * in.spot.at(n, i);
    problem.payout[i] = in.dividend.at(n, i) * years;
    deviation[i] = in.vol.at(n, i) * sqrt(years);
    scale = payoff == BASKET ? scale + problem.spot[i] : std::max(scale, problem.spot[i]);
  }
  for (int i = 0; i < D; ++i) {
    problem.spot[i] /= scale;
    for (int j = 0; j < D; ++j) problem.covariance[i][j] = in.correlation.at(n, i, j) * deviation[i] * deviation[j];
  }
  problem.payoff = D > 1 ? payoff : BASKET;
  problem.sign = in.sign.at(n);
  problem.strike = in.strike.at(n) / scale;
  problem.interest = in.rate.at(n) * years;
  problem.complete();
  return scale;
}

// The pricing equation gives every Greek from delta and gamma; with_greeks() in greeks.py is the twin.
template <int D>
void write_greeks(const DirectArrays& arrays, long long n, const Problem<D>& problem, const Sensitivity<D>& logs,
                  double value, double scale) {
  const double years = arrays.maturity.at(n), rate = arrays.rate.at(n);
  double theta = rate * value, interest = -value;
  for (int i = 0; i < D; ++i) {
    const double weight = fabs(arrays.weight.at(n, i));
    double by_deviation = 0;
    for (int j = 0; j < D; ++j) {
      const double cash_gamma = logs.second[i][j] - (i == j ? logs.first[i] : 0);
      const double vols = arrays.vol.at(n, i) * arrays.vol.at(n, j), correlation = arrays.correlation.at(n, i, j);
      const double weights = weight * fabs(arrays.weight.at(n, j));
      arrays.gamma.at(n, i, j) = cash_gamma / (problem.spot[i] * problem.spot[j]) * weights / scale;
      arrays.cega.at(n, i, j) = i == j ? 0 : vols * (years * scale) * cash_gamma;
      by_deviation += correlation * problem.deviation[j] * cash_gamma;
      theta -= vols * correlation * cash_gamma / 2;
    }
    arrays.delta.at(n, i) = logs.first[i] / problem.spot[i] * weight;
    arrays.vega.at(n, i) = sqrt(years) * scale * by_deviation;
    theta -= (rate - arrays.dividend.at(n, i)) * logs.first[i];
    interest += logs.first[i];
  }
  arrays.theta.at(n) = theta * scale;
  arrays.rho.at(n) = years * scale * interest;
}

// Returns false, and writes nothing, for a contract that needs the general engine.
template <int D, bool Greeks>
bool price_one(const DirectArrays& arrays, long long n, const Policy& policy, Climber<D, false>& plain,
               Climber<D, true>& with_derivatives) {
  Problem<D> problem;
  const double scale = read_problem(arrays, n, (int)policy.payoff, problem);
  // Subnormals count as zero here, and must not matter.
  if (!(scale > 1e-100 && problem.widest > 1e-100) || problem.certain()) return false;
  const Frame<D> frame = choose_frame(problem, false, policy.budget);
  const int wide = Greeks ? wide_directions(frame, policy) : D;
  if (Greeks && (!wide || *std::min_element(problem.spot.begin(), problem.spot.end()) < policy.least_share))
    return false;

  double value = 0, error = 0;
  std::optional<Sensitivity<D>> logs;
  if (Greeks && wide == D) {
    typename Climber<D, true>::Results results{};
    if (!with_derivatives.refine(problem, frame, results, error)) return false;
    value = positive(results[0]);
    logs.emplace(frame, results.data());
  } else {
    if constexpr (Greeks && D > 1)
      if (!(logs = narrow_sensitivity(problem, wide, policy, with_derivatives))) return false;
    Vector<1> result{};
    if (!plain.refine(problem, frame, result, error)) return false;
    value = positive(result[0]);
  }
  arrays.price.at(n) = value * scale;
  arrays.error.at(n) = error * scale;
  if (logs) write_greeks<D>(arrays, n, problem, *logs, value, scale);
  return true;
}

// Threads take contracts one by one, from `first` on, until none is left or `seconds` have passed.
// Returns the first that was not taken.
template <int D, bool Greeks>
long long price_directly(const DirectArrays& arrays, const Policy& policy, long long first, long long count,
                         int threads, double seconds) {
  const auto deadline = std::chrono::steady_clock::now() + std::chrono::duration<double>(seconds);
  std::atomic<long long> next{first};
  const auto work = [&] {
    const FlushSubnormals flush;
    Climber<D, false> plain(policy, &arrays.levels.at(0), &arrays.weights.at<Matrix<3>>(0));
    Climber<D, true> with_derivatives(policy, &arrays.levels.at(0), &arrays.weights.at<Matrix<3>>(0));
    try {
      for (long long n; (n = next++) < count;) {
        arrays.converged.at<bool>(n) = price_one<D, Greeks>(arrays, n, policy, plain, with_derivatives);
        if (std::chrono::steady_clock::now() > deadline) break;
      }
    } catch (const std::bad_alloc&) {
      // The contract stays unmarked, so the general engine takes it and reports the lack of memory.
    }
  };
  std::vector<std::thread> helpers;
  try {
    while ((int)helpers.size() < threads - 1) helpers.emplace_back(work);
  } catch (const std::exception&) {
    // The system allows no more threads; those that started share the work.
  }
  work();
  for (std::thread& helper : helpers) helper.join();
  return std::min(next.load(), count);
}
