// A European contract from its terms to its results; gpu_hoc/engine/compiled_european.py calls it.

// The twin of Problem.of. Fills `spot` with the holdings' sizes, and returns the unit of money.
template <int D>
HOC double read_problem(const Arrays& in, long long n, Problem<D>& problem, Vector<D>& spot) {
  const EuropeanCall& call = in.call;
  const double years = in.at(call.maturity, n);
  double scale = 0;
  Vector<D> deviation;
  for (int i = 0; i < D; ++i) {
    spot[i] = fabs(in.at(call.weight, n, i)) * in.at(call.spot, n, i);
    deviation[i] = in.at(call.vol, n, i) * sqrt(years);
    scale = i ? problem.payoff.scale(scale, spot[i]) : spot[i];
  }
  for (int i = 0; i < D; ++i) {
    spot[i] /= scale;
    problem.forward[i] = copysign(spot[i], in.at(call.weight, n, i)) * exp(-in.at(call.dividend, n, i) * years);
    for (int j = 0; j < D; ++j)
      problem.covariance[i][j] = in.at(call.correlation, n, i, j) * deviation[i] * deviation[j];
  }
  problem.forward[D] = -in.at(call.strike, n) / scale * exp(-in.at(call.rate, n) * years);
  problem.complete();
  return scale;
}

// The pricing equation gives every Greek from delta and gamma; gpu_hoc/engine/greeks/assemble.py is the twin.
template <int D>
HOC_APART void write_greeks(const Arrays& arrays, long long n, const Problem<D>& problem, const Vector<D>& spot,
                            const Sensitivity<D>& logs, double value, double scale) {
  const EuropeanCall& call = arrays.call;
  const double years = arrays.at(call.maturity, n), rate = arrays.at(call.rate, n);
  double theta = rate * value, interest = -value;
  for (int i = 0; i < D; ++i) {
    const double weight = fabs(arrays.at(call.weight, n, i));
    double by_deviation = 0;
    for (int j = 0; j < D; ++j) {
      const double cash_gamma = logs.second[i][j] - (i == j ? logs.first[i] : 0);
      const double vols = arrays.at(call.vol, n, i) * arrays.at(call.vol, n, j);
      const double correlation = arrays.at(call.correlation, n, i, j);
      const double weights = weight * fabs(arrays.at(call.weight, n, j));
      arrays.at(call.gamma, n, i, j) = cash_gamma / (spot[i] * spot[j]) * weights / scale;
      arrays.at(call.cega, n, i, j) = i == j ? 0 : vols * (years * scale) * cash_gamma;
      by_deviation += correlation * problem.deviation[j] * cash_gamma;
      theta -= vols * correlation * cash_gamma / 2;
    }
    arrays.at(call.delta, n, i) = logs.first[i] / spot[i] * weight;
    arrays.at(call.vega, n, i) = sqrt(years) * scale * by_deviation;
    theta -= (rate - arrays.at(call.dividend, n, i)) * logs.first[i];
    interest += logs.first[i];
  }
  arrays.at(call.theta, n) = theta * scale;
  arrays.at(call.rho, n) = years * scale * interest;
}

// The twin of solve_to_tolerance. Returns false if the contract misses it here.
template <int D, bool Derivatives>
HOC_APART bool solve_to_tolerance(Solver<D>& solver, const Problem<D>& problem, const Frame<D>& frame, double& value,
                                  double& error, [[maybe_unused]] Sensitivity<D>& logs) {
  const EuropeanCall& call = solver.arrays.call;
  const double truncation = call.truncation + ROUNDING * problem.size();
  Estimate<D, Derivatives> estimate;
  [[maybe_unused]] int extra = 0;
  const auto enough = [&] {
    if (fabs(estimate.errors[0]) > max_of(call.tol - truncation, call.tol / 10)) return false;
    if constexpr (Derivatives)
      return ++extra > EXTRA_GRIDS || estimate.settled(frame);
    else
      return true;
  };
  const int first = solver.first_level(problem, call.least_resolution);
  if (!solver.refine(problem, frame, first, (int)call.levels, estimate, enough)) return false;
  value = positive(estimate.results[0]);
  error = fabs(estimate.errors[0]) + truncation;
  if constexpr (Derivatives) logs = Sensitivity<D>(frame, estimate.results.item);
  return error <= call.tol;
}

// Writes nothing for a contract that needs the general engine.
template <int D, bool Greeks>
HOC void price_european(Solver<D>& solver, long long n) {
  const Arrays& arrays = solver.arrays;
  const EuropeanCall& call = arrays.call;
  Problem<D> problem(Payoff(call.underlying, call.shape, arrays.at(call.sign, n)));
  Vector<D> spot;
  const double scale = read_problem(arrays, n, problem, spot);
  // Subnormals count as zero here, and must not matter.
  if (!(scale > 1e-100 && problem.widest > 1e-100) || problem.deterministic()) return;
  const Frame<D> frame = choose_frame(problem, false, call.budget);
  double value = 0, error = 0;
  Sensitivity<D> logs;
  bool done = false;
  if constexpr (Greeks) {
    const int wide = wide_directions(frame);
    for (int k = 0; k < D; ++k)
      if (!wide || spot[k] < LEAST_SHARE) return;
    if (wide == D) {
      if (!(done = solve_to_tolerance<D, true>(solver, problem, frame, value, error, logs))) return;
    } else if constexpr (D > 1) {
      if (!second_frame(solver, problem, wide, logs)) return;
    }
  }
  if (!done && !solve_to_tolerance<D, false>(solver, problem, frame, value, error, logs)) return;
  if (solver.team.rank != 0) return;
  arrays.at(call.price, n) = value * scale;
  arrays.at(call.error, n) = error * scale;
  if constexpr (Greeks) write_greeks<D>(arrays, n, problem, spot, logs, value, scale);
  arrays.at<bool>(call.converged, n) = true;
}
