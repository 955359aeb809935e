// A European contract's way up the ladder of grids; refine() in gpu_hoc/engine/refine.py is the twin.

// What gpu_hoc/engine/direct.py decides for a whole call.
struct Policy {
  double payoff, tol, budget, unseen, rounding, least_level;
  double least_deviation, least_ratio, least_share;  // for the grid to hold the Greeks
  double relative_allowance, absolute_allowance;     // for them to count as settled
  double most_lines, rungs;
};

// Derivatives in the log spots.
template <int D>
struct Sensitivity {
  Vector<D> first{};
  Matrix<D> second;

  // From the value, gradient and upper Hessian in x.
  Sensitivity(const Frame<D>& frame, const double* results) {
    const Matrix<D> inverse = inverse_of(frame.load);
    for (int a = 0, next = D + 1; a < D; ++a) {
      first = plus(first, results[a + 1], inverse[a]);
      for (int b = a; b < D; ++b) second[a][b] = second[b][a] = results[next++];
    }
    second = times<D>(transposed<D>(inverse), times<D>(second, inverse));
    for (int a = 0; a < D; ++a)
      for (int b = 0; b < a; ++b) second[a][b] = second[b][a];
  }

  friend Sensitivity operator-(Sensitivity a, const Sensitivity& b) {
    a.first = plus(a.first, -1, b.first);
    for (int i = 0; i < D; ++i) a.second[i] = plus(a.second[i], -1, b.second[i]);
    return a;
  }

  static Matrix<D> inverse_of(const Matrix<D>& matrix) {
    Matrix<3> padded = identity<3>();
    for (int i = 0; i < D; ++i) std::copy_n(matrix[i].begin(), D, padded[i].begin());
    Matrix<D> inverse;
    for (int j = 0; j < D; ++j) {
      const Vector<3> cofactors = cross(padded[(j + 1) % 3], padded[(j + 2) % 3]);
      for (int i = 0; i < D; ++i) inverse[i][j] = cofactors[i] / dot(padded[j], cofactors);
    }
    return inverse;
  }
};

// One thread's means of solving contracts. It keeps the weights of each grid that it has met.
template <int D, bool Greeks>
class Climber {
 public:
  using Sums = European<D, Greeks>;
  using Results = Vector<Sums::RESULTS>;

  // weights[rung] is Ladder.weights: rows for the extrapolated value, its change and the floor.
  Climber(const Policy& of, const double* levels, const Matrix<3>* weights)
      : policy(of), levels(levels), weights(weights) {}

  // Returns false, and leaves the contract, if it needs a costly grid or gives no number.
  bool refine(const Problem<D>& problem, const Frame<D>& frame, Results& best, double& error) {
    const double unseen = policy.unseen + policy.rounding * problem.size();
    [[maybe_unused]] int extra = 0;
    const auto enough = [&](const Results& errors) {
      error = fabs(errors[0]) + unseen;
      if (fabs(errors[0]) > std::max(policy.tol - unseen, policy.tol / 10)) return false;
      if constexpr (Greeks) return ++extra > EXTRA_GRIDS || settled({frame, best.data()}, {frame, errors.data()});
      return true;
    };
    const int first = first_rung(problem, policy.least_level);
    return climb(problem, frame, first, (int)policy.rungs, best, enough) && error <= policy.tol;
  }

  // The derivatives alone, if they settle.
  std::optional<Sensitivity<D>> settle(const Problem<D>& problem, const Frame<D>& frame) {
    Results best;
    const auto enough = [&](const Results& errors) { return settled({frame, best.data()}, {frame, errors.data()}); };
    const int first = first_rung(problem, DERIVATIVES_LEVEL);
    if (!climb(problem, frame, first, first + 3 + EXTRA_GRIDS, best, enough)) return {};
    return Sensitivity<D>(frame, best.data());
  }

  // Whether two frames give the same derivatives on the coarsest grid.
  bool agree(const Problem<D>& problem, const Frame<D>& one, const Frame<D>& other) {
    const int level = (int)levels[std::min(first_rung(problem, 0), (int)policy.rungs - 1)];
    Results first, second;
    if (!solve(record(problem, one), one.radius + 1, level, first) ||
        !solve(record(problem, other), other.radius + 1, level, second))
      return false;
    const Sensitivity<D> value(one, first.data());
    return settled(value, Sensitivity<D>(other, second.data()) - value);
  }

 private:
  // How many more grids than the price the derivatives may take.
  static constexpr int EXTRA_GRIDS = 2;
  // The coarsest grid for derivatives alone, whatever the tolerance. Finer ones add rounding.
  static constexpr int DERIVATIVES_LEVEL = D < 3 ? 3 : 2;
  const Policy& policy;
  const double* levels;
  const Matrix<3>* weights;
  std::map<std::pair<int, int>, std::vector<double>> cubics;  // by level and points
  std::vector<double> work;

  int first_rung(const Problem<D>& problem, double least_level) const {
    return std::lower_bound(levels, levels + (int)policy.rungs, std::max(2 * problem.widest, least_level)) - levels;
  }

  // Extrapolates into `best` on the rungs from `first` to before `end`. Returns true as soon as enough(errors).
  template <class Enough>
  bool climb(const Problem<D>& problem, const Frame<D>& frame, int first, int end, Results& best, Enough enough) {
    const Contract contract = record(problem, frame);
    Results history[3] = {};
    for (int rung = first; rung < std::min(end, (int)policy.rungs); ++rung) {
      std::rotate(history, history + 1, history + 3);
      if (!solve(contract, frame.radius + Greeks, (int)levels[rung], history[2])) break;
      if (rung < first + 2) continue;
      Results errors;
      for (int r = 0; r < Sums::RESULTS; ++r) {
        const Vector<3> values{history[0][r], history[1][r], history[2][r]};
        const double change = dot(weights[rung][1], values), floor = dot(weights[rung][2], values);
        best[r] = dot(weights[rung][0], values);
        errors[r] = fabs(floor) > fabs(change) ? floor : change;
        if (!isfinite(best[r] + errors[r])) return false;
      }
      if (enough(errors)) return true;
    }
    return false;
  }

  static Contract record(const Problem<D>& problem, const Frame<D>& frame) {
    Contract contract{};
    for (int k = 0; k < D; ++k) {
      contract.amount[k] = problem.side[k] * problem.spot[k];
      contract.growth[k] = -problem.payout[k] - problem.deviation[k] * problem.deviation[k] / 2;
      std::copy_n(frame.load[k].begin(), D, contract.load[k]);
    }
    contract.amount[D] = -problem.strike;
    contract.growth[D] = -problem.interest;
    contract.payoff = problem.payoff;
    contract.sign = problem.sign;
    std::copy_n(frame.spacing.begin(), 2, contract.spacing);
    return contract;
  }

  bool solve(const Contract& contract, double radius, int level, Results& results) {
    if (!(radius < 100)) return false;
    const Grid<D> grid = Sums::grid(2 * (int)ceil(radius * level) + 1, 1.0 / level);
    double lines = 1;
    for (int axis = 1; axis < D; ++axis)
      lines *= (double)grid.pitch * lines_per_cell(grid.h, contract.spacing[axis - 1]);
    if (lines > policy.most_lines) return false;

    static const std::atomic<int> never{0};
    Team team{&never};
    work.resize(std::max<size_t>(work.size(), Sums::SCRATCH_ROWS * grid.pitch + Sums::RESULTS + 16));
    const Arena arena{(double*)(((uintptr_t)work.data() + 63) / 64 * 64)};
    std::vector<double>& table = cubics[{level, grid.points}];
    if (table.empty()) {
      table.resize(Sums::DEGREES * CELL_FIELDS * grid.pitch);
      march_weights(team, grid, 3 * level * level, Sums::DEGREES, arena, table.data());
    }
    Sums::sum(team, contract, grid, table.data(), arena, results.data());
    return true;
  }

  bool settled(const Sensitivity<D>& value, const Sensitivity<D>& change) const {
    const auto small = [&](double moved, double of) {
      return fabs(moved) <= policy.relative_allowance * fabs(of) + policy.absolute_allowance;
    };
    for (int i = 0; i < D; ++i)
      for (int j = 0; j < D; ++j)
        if (!small(change.first[i], value.first[i]) || !small(change.second[i][j], value.second[i][j])) return false;
    return true;
  }
};
