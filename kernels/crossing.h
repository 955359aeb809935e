// The geometry of a payoff's kinks; gpu_hoc/engine/crossing.py is the twin and gives the reasons.

constexpr double PI = 3.141592653589793;

// Directions on the half circle of the two major axes and, with three assets, a spiral on the half sphere.
template <int D>
std::vector<Vector<D>> make_fan() {
  std::vector<Vector<D>> fan;
  for (int i = 0; i < 32; ++i) fan.push_back({cos(PI * i / 32), sin(PI * i / 32)});
  if constexpr (D == 3)
    for (int i = 0; i < 128; ++i) {
      const double height = (i + 0.5) / 128, angle = PI * (3 - sqrt(5)) * i, ring = sqrt(1 - height * height);
      fan.push_back({ring * cos(angle), ring * sin(angle), height});
    }
  return fan;
}
template <int D>
const std::vector<Vector<D>> FAN = make_fan<D>();

template <int D>
struct Crossing {
  static constexpr int PAIRS = D * (D + 1) / 2;
  const Problem<D>& problem;
  Vector<D> normals[PAIRS];  // zero for a pair of terms that makes no kink
  bool present[PAIRS];

  Crossing(const Problem<D>& of, const Matrix<D>& load) : problem(of) {
    const Vector<D + 1>& forward = problem.forward;
    for (int first = 0, pair = 0; first < D; ++first)
      for (int second = first + 1; second <= D; ++second, ++pair) {
        const Vector<D> normal = second < D ? plus(load[first], -1, load[second]) : load[first];
        double keep = 0;
        for (double part : normal) keep = fabs(part) > 1e-13 * problem.widest ? 1 : keep;
        if (problem.payoff == BASKET)
          keep *= (forward[first] > 0 && forward[second] < 0) - (forward[first] < 0 && forward[second] > 0);
        normals[pair] = unit(plus(Vector<D>{}, keep, normal));
        present[pair] = keep != 0;
      }
  }

  Vector<D> normal_at_spot(const Matrix<D>& load) const {
    const double* forward = problem.forward.data();
    if (problem.payoff == MAXIMUM) return load[std::max_element(forward, forward + D) - forward];
    if (problem.payoff == MINIMUM) return load[std::min_element(forward, forward + D) - forward];
    Vector<D> normal{};
    for (int k = 0; k < D; ++k) normal = plus(normal, forward[k], load[k]);
    return normal;
  }

  double least_cosine(const Vector<D>& direction) const {
    double along = 1, against = 1, either = 1;
    for (int pair = 0; pair < PAIRS; ++pair) {
      if (!present[pair]) continue;
      const double cosine = dot(normals[pair], direction);
      along = std::min(along, cosine), against = std::min(against, -cosine), either = std::min(either, fabs(cosine));
    }
    return problem.payoff == BASKET ? std::max({along, against, 0.0}) : either;
  }

  Vector<D> best_direction() const {
    Vector<D> best{};
    double most = -1;
    const auto offer = [&](const Vector<D>& direction) {
      if (const double cosine = least_cosine(direction); cosine > most) most = cosine, best = direction;
    };
    if (problem.payoff != BASKET) {
      for (const Vector<D>& direction : FAN<D>) offer(direction);
    } else if constexpr (D == 2) {
      best = unit(plus(plus(normals[0], 1, normals[1]), 1, normals[2]));
    } else {
      for (int a = 0; a < PAIRS; ++a)
        for (int b = a + 1; b < PAIRS; ++b) offer(unit(plus(normals[a], 1, normals[b])));
      for (int p = 0; p < PAIRS; ++p)
        for (int q = p + 1; q < PAIRS; ++q)
          for (int r = q + 1; r < PAIRS; ++r)
            offer(unit(cross(plus(normals[q], -1, normals[p]), plus(normals[r], -1, normals[p]))));
    }
    return best;
  }

  // On axes 1 and 2, once `load` is turned by `turn`.
  Vector<2> line_spacing(const Matrix<D>& load, const Matrix<D>& turn, double budget) const {
    const Matrix<D> turned = times<D>(load, turn);
    const double cosine = least_cosine(transposed<D>(turn)[0]), widest = problem.widest + 1e-30;
    const double digits = log(problem.largest * (0.05 / std::min(budget, 1e-6)));
    const double bending = problem.payoff == BASKET ? 1.6 * PI / (digits * widest)
                                                    : cbrt(200 * budget * cosine / (problem.largest * widest));
    const double crossing = std::min(sqrt(2) * PI * cosine / sqrt(digits), bending);
    Vector<2> gaps{1, 1};
    for (int axis = 1; axis < D; ++axis) {
      double jump = 0;
      for (int k = 0; k < D; ++k) jump += fabs(problem.forward[k] * turned[k][axis]);
      gaps[axis - 1] = std::min(std::max({sqrt(12 * budget / 0.4 / (jump + 1e-30)), crossing, 1e-6}), 1.0);
    }
    return gaps;
  }
};
