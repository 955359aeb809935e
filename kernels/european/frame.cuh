// A contract's principal axes; gpu_hoc/engine/flat/frame.py is the twin and gives the reasons.

template <int D>
struct Frame {
  Matrix<D> loadings, rotation;
  Vector<D> lengths;  // standard deviations along the eigenvectors, largest first
  Vector<2> spacing;
  double radius;
};

// The eigenvectors as columns, by Jacobi's rotations.
template <int D>
HOC_APART Matrix<D> eigen(Matrix<D> a, Vector<D>& lengths) {
  Matrix<D> rows = identity<D>();
  HOC_ROLLED
  for (int sweep = 0, rotated = 1; rotated && sweep < 30; ++sweep) {
    rotated = 0;
    for (int p = 0; p < D; ++p)
      for (int q = p + 1; q < D; ++q) {
        if (fabs(a[p][q]) <= 1e-18 * (fabs(a[p][p]) + fabs(a[q][q]))) continue;
        const double theta = (a[q][q] - a[p][p]) / (2 * a[p][q]);
        const double t = copysign(1.0, theta) / (fabs(theta) + sqrt(theta * theta + 1));
        const double c = 1 / sqrt(t * t + 1), s = t * c;
        const auto rotate = [&](double& x, double& y) {
          const double old = x;
          x = c * old - s * y, y = s * old + c * y;
        };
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
      if (lengths[j] > lengths[i]) exchange(lengths[i], lengths[j]), exchange(rows[i], rows[j]);
  const double negligible = 1e-15 * lengths[0];
  for (int i = 0; i < D; ++i) {
    lengths[i] = lengths[i] > negligible ? sqrt(lengths[i]) : 0;
    if (dot(rows[i], vector_at<D>(SLOPES)) < 0) rows[i] = plus(Vector<D>{}, -1, rows[i]);
  }
  return transposed<D>(rows);
}

// The reflection that takes axis 0 to ±direction.
template <int D>
HOC Matrix<D> basis_from(Vector<D> direction) {
  direction[0] += copysign(1.0, direction[0]);
  const Vector<D> mirror = unit(direction);
  Matrix<D> basis = identity<D>();
  for (int i = 0; i < D; ++i) basis[i] = plus(basis[i], -2 * mirror[i], mirror);
  return basis;
}

template <int D>
HOC double domain_radius(const Problem<D>& problem, double budget) {
  const double exposure = min_of(max_of(problem.widest, 0.2), 1) * (0.025 / min_of(budget, 5e-6));
  const double least = sqrt(2 * log(exposure));
  double received = least, underlying = 0;
  for (int k = 0; k <= D; ++k) {
    const double size = fabs(problem.forward[k]);
    const double needs = (size > 1 ? sqrt(2 * log(size * exposure)) : least) + (k < D ? problem.deviation[k] : 0);
    if (problem.payoff.sign * problem.forward[k] > 0) received = max_of(received, needs);
    if (k < D) underlying = k ? problem.payoff.bound(underlying, needs) : needs;
  }
  return ceil(4 * min_of(received, underlying)) / 4;
}

// Not inlined, so that every caller rounds alike and so breaks a tie between directions alike.
template <int D>
HOC_APART Frame<D> choose_frame(const Problem<D>& problem, bool early, double budget) {
  Frame<D> frame;
  frame.radius = domain_radius(problem, budget);
  frame.spacing = {{1, 1}};
  frame.loadings = frame.rotation = eigen<D>(problem.covariance, frame.lengths);
  for (int i = 0; i < D; ++i)
    for (int axis = 0; axis < D; ++axis) frame.loadings[i][axis] *= frame.lengths[axis];
  if constexpr (D > 1) {
    const Crossing<D> crossing(problem, frame.loadings);
    Matrix<D> turn = basis_from<D>(crossing.best_direction());
    Vector<2> gaps = crossing.line_spacing(frame.loadings, turn, budget);
    if (min_of(gaps[0], gaps[1]) < CROWDED) {
      const Vector<2> other = crossing.line_spacing(frame.loadings, identity<D>(), budget);
      if (other[0] * other[1] > gaps[0] * gaps[1]) turn = identity<D>(), gaps = other;
    }
    if (early) {
      const Vector<D> normal = crossing.normal_at_spot(times<D>(frame.loadings, turn));
      for (int axis = 1; axis < D; ++axis)
        for (int i = 0; i < D; ++i) turn[i][axis] *= normal[0] * normal[axis] > 0 ? -1 : 1;
      turn = times<D>(turn, basis_from<D>(unit(vector_at<D>(SLOPES))));
      gaps = crossing.line_spacing(frame.loadings, turn, budget);
    }
    frame.loadings = times<D>(frame.loadings, turn);
    frame.rotation = times<D>(frame.rotation, turn);
    frame.spacing = gaps;
  }
  return frame;
}

// For the general engine.
template <int D>
HOC_APART void choose_frames(const FrameCall& call, long long count) {
  for (long long n = 0; n < count; ++n) {
    const Problem<D> problem = problem_in<D>(call, n);
    const Frame<D> frame = choose_frame(problem, call.early != 0, call.budget);
    for (int i = 0; i < D; ++i)
      for (int j = 0; j < D; ++j) {
        entry(call.loadings, 0, n, i, j) = frame.loadings[i][j];
        entry(call.rotation, 0, n, i, j) = frame.rotation[i][j];
      }
    for (int axis = 0; axis < 2; ++axis) entry(call.spacing, 0, n, axis) = frame.spacing[axis];
    entry(call.radius, 0, n) = frame.radius;
  }
}
