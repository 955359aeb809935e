// European prices by adaptive quadrature over all assets but the last, which is in closed form.
// It shares no code with the solver, and is quick enough for a million contracts.

#include <algorithm>
#include <cmath>
#include <vector>

namespace {

enum Kind { BASKET, MAXIMUM, MINIMUM };

// P(low < Z < high), from the side on which it keeps its digits.
double normal_between(double low, double high) {
  if (!(low < high)) return 0;
  return low + high > 0 ? (erfc(low * M_SQRT1_2) - erfc(high * M_SQRT1_2)) / 2
                        : (erfc(-high * M_SQRT1_2) - erfc(-low * M_SQRT1_2)) / 2;
}

struct Lognormal {
  double mean, deviation;

  // E (constant + slope S) over low <= S < high.
  double partial(double constant, double slope, double low, double high) const {
    if (deviation == 0 || mean == 0) return low <= mean && mean < high ? constant + slope * mean : 0;
    const auto score = [&](double level) { return level > 0 ? log(level / mean) / deviation + deviation / 2 : -INFINITY; };
    const double a = score(low), b = score(high);
    return constant * normal_between(a, b) + slope * mean * normal_between(a - deviation, b - deviation);
  }

  // E max(constant + slope S, 0) over the same.
  double positive(double constant, double slope, double low, double high) const {
    if (slope == 0) return partial(std::max(constant, 0.0), 0, low, high);
    const double root = -constant / slope;
    return partial(constant, slope, slope > 0 ? std::max(low, root) : low, slope > 0 ? high : std::min(high, root));
  }
};

template <class F>
double gauss(F& f, double a, double b) {
  static const double NODE[] = {0.1834346424956498, 0.5255324099163290, 0.7966664774136267, 0.9602898564975363};
  static const double WEIGHT[] = {0.3626837833783620, 0.3137066458778873, 0.2223810344533745, 0.1012285362903763};
  double sum = 0;
  for (int i = 0; i < 4; ++i) sum += WEIGHT[i] * (f((a + b + (b - a) * NODE[i]) / 2) + f((a + b - (b - a) * NODE[i]) / 2));
  return sum * (b - a) / 2;
}

template <class F>
double adapt(F& f, double a, double b, double whole, double slack, int depth = 0) {
  const double middle = (a + b) / 2, left = gauss(f, a, middle), right = gauss(f, middle, b);
  if (fabs(left + right - whole) <= slack + 1e-13 * fabs(whole) || depth > 16) return left + right;
  return adapt(f, a, middle, left, slack, depth + 1) + adapt(f, middle, b, right, slack, depth + 1);
}

struct Contract {
  int assets, kind;
  double sign, strike, lower[3][3];

  double combine(double known, double next) const {
    return kind == BASKET ? known + next : kind == MAXIMUM ? std::max(known, next) : std::min(known, next);
  }

  double last(double known, double forward) const {
    const Lognormal asset{fabs(forward), lower[assets - 1][assets - 1]};
    if (kind == BASKET) return asset.positive(sign * (known - strike), forward < 0 ? -sign : sign, 0, INFINITY);
    const double below = kind == MAXIMUM, above = kind == MINIMUM;  // where the known one is chosen
    const auto part = [&](double chosen, double low, double high) {
      return asset.positive(sign * ((chosen ? known : 0) - strike), chosen ? 0 : sign, low, high);
    };
    return part(below, 0, known) + (std::isinf(known) ? 0 : part(above, known, INFINITY));
  }

  // Integrates over the noise of asset j, given the others before it.
  double expect(int j, double known, const double* forwards, double slack) const {
    if (j == assets - 1) return last(known, forwards[j]);
    const auto moved = [&](int k, double z) { return forwards[k] * exp(lower[k][j] * (z - lower[k][j] / 2)); };
    // The integrand bends sharply where any of these changes its sign.
    const auto signs = [&](double z) {
      const double own = moved(j, z), so_far = combine(known, own), other = moved(assets - 1, z);
      if (kind != BASKET) return (own > strike) | (own > known) << 1 | (other > so_far) << 2 | (other > strike) << 3;
      double all = known, slope = 0;
      for (int k = j; k < assets; ++k) all += moved(k, z), slope += lower[k][j] * moved(k, z);
      return (so_far > strike) | (all > strike) << 1 | (slope > 0) << 2;
    };
    double low = 0, high = 0;
    for (int k = j; k < assets; ++k) low = std::min(low, lower[k][j]), high = std::max(high, lower[k][j]);
    low -= 9, high += 9;
    std::vector<double> edges{low, high};
    for (double z = low; z < high; z += 1.5) edges.push_back(z);
    for (double z = low; z < high;) {
      double a = z, b = z + 0.25;
      if (const int start = signs(a); start != signs(b)) {
        for (int round = 0; round < 40; ++round) (signs((a + b) / 2) == start ? a : b) = (a + b) / 2;
        for (double gap : {0.0, 1e-4, 1e-3, 1e-2, 0.1}) edges.insert(edges.end(), {b - gap, b + gap});
      }
      z = b;
    }
    std::sort(edges.begin(), edges.end());
    auto integrand = [&](double z) {
      double next[3];
      for (int k = j; k < assets; ++k) next[k] = moved(k, z);
      const double density = exp(-z * z / 2) / sqrt(2 * M_PI);
      return density * expect(j + 1, combine(known, next[j]), next, slack / (100 * density + 1e-300));
    };
    double sum = 0;
    for (size_t i = 1; i < edges.size(); ++i)
      if (edges[i] > edges[i - 1])
        sum += adapt(integrand, edges[i - 1], edges[i], gauss(integrand, edges[i - 1], edges[i]), slack);
    return sum;
  }
};

}  // namespace

// Forwards carry their weights, and like the strike they are discounted. `slack` is for each panel.
extern "C" void european(long count, int assets, int kind, const double* sign, const double* strike,
                         const double* forwards, const double* covariance, const double* slack, double* out) {
  for (long n = 0; n < count; ++n) {
    Contract contract{assets, kind, sign[n], strike[n], {}};
    const double* c = covariance + n * assets * assets;
    for (int j = 0; j < assets; ++j) {
      double column[3];
      for (int i = j; i < assets; ++i) {
        column[i] = c[i * assets + j];
        for (int k = 0; k < j; ++k) column[i] -= contract.lower[i][k] * contract.lower[j][k];
      }
      for (int i = j; i < assets; ++i)
        contract.lower[i][j] = column[j] > 1e-14 * c[j * assets + j] ? column[i] / sqrt(column[j]) : 0;
    }
    out[n] = contract.expect(0, kind == MINIMUM ? INFINITY : 0, forwards + n * assets, slack[n]);
  }
}
