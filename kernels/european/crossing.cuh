// The geometry of a payoff's kinks; gpu_hoc/engine/flat/crossing.py is the twin and gives the reasons.

HOC_CONSTANT double PI = 3.141592653589793;

template <int D>
struct Crossing {
  static constexpr int PAIRS = D * (D + 1) / 2;
  const Problem<D>& problem;
  Vector<D> normals[PAIRS];  // zero for a pair of terms that makes no kink
  bool present[PAIRS];

  HOC Crossing(const Problem<D>& of, const Matrix<D>& loadings) : problem(of) {
    const Vector<D + 1>& forward = problem.forward;
    for (int first = 0, pair = 0; first < D; ++first)
      for (int second = first + 1; second <= D; ++second, ++pair) {
        const Vector<D> normal = second < D ? plus(loadings[first], -1, loadings[second]) : loadings[first];
        double keep = 0;
        for (int axis = 0; axis < D; ++axis) keep = fabs(normal[axis]) > 1e-13 * problem.widest ? 1 : keep;
        if (problem.payoff.curved())
          keep *= (forward[first] > 0 && forward[second] < 0) - (forward[first] < 0 && forward[second] > 0);
        normals[pair] = unit(plus(Vector<D>{}, keep, normal));
        present[pair] = keep != 0;
      }
  }

  HOC Vector<D> normal_at_spot(const Matrix<D>& loadings) const {
    Vector<D> weights, normal{};
    problem.payoff.template normal<D>(problem.forward.item, weights.item);
    for (int k = 0; k < D; ++k) normal = plus(normal, weights[k], loadings[k]);
    return normal;
  }

  HOC double least_cosine(const Vector<D>& direction) const {
    double along = 1, against = 1, either = 1;
    for (int pair = 0; pair < PAIRS; ++pair) {
      if (!present[pair]) continue;
      const double cosine = dot(normals[pair], direction);
      along = min_of(along, cosine), against = min_of(against, -cosine), either = min_of(either, fabs(cosine));
    }
    return problem.payoff.curved() ? positive(max_of(along, against)) : either;
  }

  HOC_APART Vector<D> best_direction() const {
    Vector<D> best{};
    double most = -1;
    const auto offer = [&](const Vector<D>& direction) {
      if (const double cosine = least_cosine(direction); cosine > most) most = cosine, best = direction;
    };
    if (!problem.payoff.curved()) {
      HOC_ROLLED
      for (int i = 0; i < FAN_CIRCLE + (D == 3) * FAN_SPIRAL; ++i) offer(vector_at<D>(FAN + 3 * i));
    } else if constexpr (D == 2) {
      best = unit(plus(plus(normals[0], 1, normals[1]), 1, normals[2]));
    } else {
      HOC_ROLLED
      for (int a = 0; a < PAIRS; ++a) {
        HOC_ROLLED
        for (int b = a + 1; b < PAIRS; ++b) offer(unit(plus(normals[a], 1, normals[b])));
      }
      HOC_ROLLED
      for (int p = 0; p < PAIRS; ++p) {
        HOC_ROLLED
        for (int q = p + 1; q < PAIRS; ++q) {
          HOC_ROLLED
          for (int r = q + 1; r < PAIRS; ++r)
            offer(unit(cross(plus(normals[q], -1, normals[p]), plus(normals[r], -1, normals[p]))));
        }
      }
    }
    return best;
  }

  // On axes 1 and 2, once `loadings` is turned by `turn`.
  HOC_APART Vector<2> line_spacing(const Matrix<D>& loadings, const Matrix<D>& turn, double budget) const {
    const Matrix<D> turned = times<D>(loadings, turn);
    const double cosine = least_cosine(transposed<D>(turn)[0]), widest = problem.widest + 1e-30;
    const double digits = log(problem.largest * (0.05 / min_of(budget, 1e-6)));
    const double bending = problem.payoff.curved() ? 1.6 * PI / (digits * widest)
                                                   : cbrt(200 * budget * cosine / (problem.largest * widest));
    const double crossing = min_of(sqrt(2.0) * PI * cosine / sqrt(digits), bending);
    Vector<2> gaps{{1, 1}};
    for (int axis = 1; axis < D; ++axis) {
      double jump = 0;
      for (int k = 0; k < D; ++k) jump += min_of(fabs(problem.forward[k]), problem.largest) * fabs(turned[k][axis]);
      gaps[axis - 1] = min_of(max_of(max_of(sqrt(12 * budget / 0.4 / (jump + 1e-30)), crossing), 1e-6), 1);
    }
    return gaps;
  }
};
