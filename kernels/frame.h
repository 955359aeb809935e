// A contract's principal axes; gpu_hoc/engine/frame.py is the twin and gives the reasons.

const double SLOPES[3] = {1, (3 - sqrt(5)) / 2, 2 - sqrt(3)};

template <int D>
struct Frame {
  Matrix<D> load, rotation;
  Vector<D> lengths;  // standard deviations along the eigenvectors, largest first
  Vector<2> spacing;
  double radius;
};

// The eigenvectors as columns, by Jacobi's rotations.
template <int D>
Matrix<D> eigen(Matrix<D> a, Vector<D>& lengths) {
  Matrix<D> rows = identity<D>();
  for (int sweep = 0, rotated = 1; rotated && sweep < 30; ++sweep) {
    rotated = 0;
    for (int p = 0; p < D; ++p)
      for (int q = p + 1; q < D; ++q) {
        if (fabs(a[p][q]) <= 1e-18 * (fabs(a[p][p]) + fabs(a[q][q]))) continue;
        const double theta = (a[q][q] - a[p][p]) / (2 * a[p][q]);
        const double t = copysign(1, theta) / (fabs(theta) + sqrt(theta * theta + 1));
        const double c = 1 / sqrt(t * t + 1), s = t * c;
        const auto rotate = [&](double& x, double& y) { std::tie(x, y) = std::pair(c * x - s * y, s * x + c * y); };
        a[p][p] -= t * a[p][q];
        a[q][q] += t * a[p][q];
        a[p][q] = a[q][p] = 0;
        for (int k = 0; k < D; ++k) {
          rotate(rows[p][k], rows[q][k]);
          if (k != p && k != q) rotate(a[k][p], a[k][q]), a[p][k] = a[k][p], a[q][k] = a[k][q];
        }
        rotated = 1;
      }
  }
  for (int i = 0; i < D; ++i) lengths[i] = a[i][i];
  for (int i = 0; i < D; ++i)
    for (int j = i + 1; j < D; ++j)
      if (lengths[j] > lengths[i]) std::swap(lengths[i], lengths[j]), std::swap(rows[i], rows[j]);
  const double negligible = 1e-15 * lengths[0];
  for (int i = 0; i < D; ++i) {
    lengths[i] = lengths[i] > negligible ? sqrt(lengths[i]) : 0;
    if (std::inner_product(rows[i].begin(), rows[i].end(), SLOPES, 0.0) < 0) rows[i] = plus(Vector<D>{}, -1, rows[i]);
  }
  return transposed<D>(rows);
}

// The reflection that takes axis 0 to ±direction.
template <int D>
Matrix<D> basis_from(Vector<D> direction) {
  direction[0] += copysign(1, direction[0]);
  const Vector<D> mirror = unit(direction);
  Matrix<D> basis = identity<D>();
  for (int i = 0; i < D; ++i) basis[i] = plus(basis[i], -2 * mirror[i], mirror);
  return basis;
}

template <int D>
double domain_radius(const Problem<D>& problem, double budget) {
  const double exposure = problem.largest * std::clamp(problem.widest, 0.2, 1.0);
  double growth = 0;
  for (int k = 0; k < D; ++k)
    if (problem.sign * problem.forward[k] > 0) growth = std::max(growth, problem.deviation[k]);
  return ceil(4 * (sqrt(2 * log(exposure * (0.025 / std::min(budget, 5e-6)))) + growth)) / 4;
}

// Not inlined, so that every caller rounds alike and so breaks a tie between directions alike.
template <int D>
HOC_APART Frame<D> choose_frame(const Problem<D>& problem, bool early, double budget) {
  Frame<D> frame;
  frame.radius = domain_radius(problem, budget);
  frame.spacing = {1, 1};
  frame.load = frame.rotation = eigen<D>(problem.covariance, frame.lengths);
  for (Vector<D>& row : frame.load)
    for (int axis = 0; axis < D; ++axis) row[axis] *= frame.lengths[axis];
  if constexpr (D > 1) {
    const Crossing<D> crossing(problem, frame.load);
    Matrix<D> turn = basis_from<D>(crossing.best_direction());
    Vector<2> gaps = crossing.line_spacing(frame.load, turn, budget);
    if (std::min(gaps[0], gaps[1]) < 0.15) {
      const Vector<2> other = crossing.line_spacing(frame.load, identity<D>(), budget);
      if (other[0] * other[1] > gaps[0] * gaps[1]) turn = identity<D>(), gaps = other;
    }
    if (early) {
      const Vector<D> normal = crossing.normal_at_spot(times<D>(frame.load, turn));
      for (int axis = 1; axis < D; ++axis)
        for (Vector<D>& row : turn) row[axis] *= normal[0] * normal[axis] > 0 ? -1 : 1;
      Vector<D> oblique;
      std::copy_n(SLOPES, D, oblique.begin());
      turn = times<D>(turn, basis_from<D>(unit(oblique)));
      gaps = crossing.line_spacing(frame.load, turn, budget);
    }
    frame.load = times<D>(frame.load, turn);
    frame.rotation = times<D>(frame.rotation, turn);
    frame.spacing = gaps;
  }
  return frame;
}

// The fields of a Problem and then of a Frame, in the order that gpu_hoc/engine/frame.py passes them.
struct FrameArrays {
  Strided sign, side, spot, strike, interest, payout, covariance;
  Strided load, rotation, spacing, radius;
};

template <int D>
void choose_frames(const FrameArrays& arrays, long long count, int payoff, bool early, double budget) {
  for (long long n = 0; n < count; ++n) {
    Problem<D> problem;
    problem.payoff = payoff;
    problem.sign = arrays.sign.at(n);
    problem.strike = arrays.strike.at(n);
    problem.interest = arrays.interest.at(n);
    for (int i = 0; i < D; ++i) {
      problem.side[i] = arrays.side.at(n, i);
      problem.spot[i] = arrays.spot.at(n, i);
      problem.payout[i] = arrays.payout.at(n, i);
      for (int j = 0; j < D; ++j) problem.covariance[i][j] = arrays.covariance.at(n, i, j);
    }
    problem.complete();
    const Frame<D> frame = choose_frame(problem, early, budget);
    for (int i = 0; i < D; ++i)
      for (int j = 0; j < D; ++j) {
        arrays.load.at(n, i, j) = frame.load[i][j];
        arrays.rotation.at(n, i, j) = frame.rotation[i][j];
      }
    for (int axis = 0; axis < 2; ++axis) arrays.spacing.at(n, axis) = frame.spacing[axis];
    arrays.radius.at(n) = frame.radius;
  }
}
