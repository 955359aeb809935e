// A European contract from its terms to its results; gpu_hoc/engine/flat/compiled_european.py calls it.

// The twin of Problem.of. Fills `spot` with the holdings' sizes, and returns the unit of money.
template <int D>
HOC_LEAN double read_problem(const Arrays& in, long long n, Problem<D>& problem, Vector<D>& spot) {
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
    for (int j = 0; j < D; ++j) problem.covariance[i][j] = in.correlation(n, i, j) * deviation[i] * deviation[j];
  }
  problem.strike = in.at(call.strike, n) / scale;
  problem.forward[D] = -problem.strike * exp(-in.at(call.rate, n) * years);
  problem.complete();
  return scale;
}

template <int D>
HOC_LEAN Quotes<D> read_quotes(const Arrays& in, long long n) {
  Quotes<D> quotes;
  quotes.years = in.at(in.call.maturity, n), quotes.rate = in.at(in.call.rate, n);
  for (int i = 0; i < D; ++i) {
    quotes.vol[i] = in.at(in.call.vol, n, i), quotes.dividend[i] = in.at(in.call.dividend, n, i);
    for (int j = 0; j < D; ++j) quotes.correlation[i][j] = in.correlation(n, i, j);
  }
  return quotes;
}

// In money. Each error gains this share of its allowance.
template <int D>
HOC_APART void write_greeks(const Arrays& out, long long n, const Greeks<D>& greeks, double floor, double scale) {
  using G = Greeks<D>;
  const EuropeanCall& call = out.call;
  const auto write = [&](const Strided& value, const Strided& error, int g, double unit, int i = 0, int j = 0) {
    out.to(value, n, i, j) = greeks.values[g] * unit;
    out.to(error, n, i, j) = (greeks.errors[g] + floor * G::allowance(greeks.values[g])) * unit;
  };
  for (int i = 0; i < D; ++i) {
    const double per_spot = scale / out.at(call.spot, n, i);
    write(call.delta, call.delta_error, G::DELTA + i, per_spot, i);
    write(call.vega, call.vega_error, G::VEGA + i, scale, i);
    for (int j = 0; j < D; ++j) {
      const int low = i < j ? i : j, high = i + j - low;
      const double per_spots = scale / out.at(call.spot, n, low) / out.at(call.spot, n, high);
      write(call.gamma, call.gamma_error, G::GAMMA + D * low + high, per_spots, i, j);
      write(call.cega, call.cega_error, G::CEGA + D * low + high, i == j ? 0 : scale, i, j);
    }
  }
  write(call.theta, call.theta_error, G::THETA, scale);
  write(call.rho, call.rho_error, G::RHO, scale);
}

// The twin of solve_to_tolerance. Returns false if the contract misses it here.
template <int D, bool Derivatives, class Settled>
HOC_APART bool solve_to_tolerance(Solver<D>& solver, const Problem<D>& problem, const Frame<D>& frame,
                                  Estimate<D, Derivatives>& estimate, double& error, Settled settled) {
  const EuropeanCall& call = solver.arrays.call;
  const double for_strike = STRIKE_SHARE * fabs(problem.strike), allowed = call.tol + for_strike;
  const double truncation = TRUNCATION_SHARE * (call.tight_tol + for_strike) + ROUNDING * problem.size();
  int extra = 0;
  const auto enough = [&] {
    if (fabs(estimate.errors[0]) > max_of(allowed - truncation, allowed / 10)) return false;
    return settled() || ++extra > EXTRA_GRIDS;
  };
  const int first = solver.first_level(problem, call.least_resolution);
  if (!solver.refine(problem, frame, first, (int)call.levels, estimate, enough)) return false;
  error = fabs(estimate.errors[0]) + truncation;
  return error <= allowed;
}

// Writes nothing for a contract that needs the general engine.
template <int D, bool WithGreeks>
HOC_APART void price_european(Solver<D>& solver, long long n) {
  const Arrays& arrays = solver.arrays;
  const EuropeanCall& call = arrays.call;
  Problem<D> problem(Payoff(call.underlying, call.shape, arrays.at(call.sign, n)));
  Vector<D> spot;
  const double scale = read_problem(arrays, n, problem, spot);
  // Subnormals count as zero here, and must not matter.
  if (!(scale > 1e-100 && problem.widest > 1e-100) || problem.deterministic()) return;
  const Frame<D> frame = choose_frame(problem, false, call.budget);
  Estimate<D, false> price;
  double error = 0;
  [[maybe_unused]] const auto price_alone = [&] {
    return solve_to_tolerance(solver, problem, frame, price, error, [] { return true; });
  };
  if constexpr (WithGreeks) {
    const int wide = wide_directions(frame);
    for (int k = 0; k < D; ++k)
      if (!wide || spot[k] < LEAST_SHARE) return;
    const Quotes<D> quotes = read_quotes<D>(arrays, n);
    Greeks<D> greeks;
    if (wide == D) {
      Estimate<D, true> all;
      const auto settled = [&] {
        greeks.read(problem, quotes, frame.loadings, all.results.item, all.errors.item);
        return greeks.within(GREEK_TARGET);
      };
      if (!solve_to_tolerance(solver, problem, frame, all, error, settled)) return;
      price.results[0] = all.results[0];
    } else if constexpr (D > 1 && D <= SECOND_FRAME_ASSETS) {
      if (!price_alone()) return;
      bool found = false;
      if constexpr (D == 3) found = from_kinks(solver.team, problem, quotes, price, greeks);
      if (!found && !second_frame(solver, problem, quotes, wide, price, greeks)) return;
    } else {
      return;
    }
    if (solver.team.rank == 0) write_greeks(arrays, n, greeks, wide == D ? GREEK_FLOOR : ROUGH_FLOOR, scale);
  } else if (!price_alone()) {
    return;
  }
  if (solver.team.rank != 0) return;
  arrays.to(call.price, n) = positive(price.results[0]) * scale;
  arrays.to(call.error, n) = error * scale;
  arrays.to<bool>(call.converged, n) = true;
}
