// A step-down note with a daily knock-in, by plain Monte Carlo.
// usage: simulate PATHS RATE CORRELATION KNOCK_IN COUPON VOL...; prints the mean, the deviation of a path, and seconds.

#include <algorithm>
#include <chrono>
#include <cmath>
#include <cstdint>
#include <cstdio>
#include <cstdlib>

constexpr int DATES = 6, DAYS = 126, LAYERS = 256;
constexpr double CALL_LEVELS[DATES] = {0.95, 0.95, 0.9, 0.9, 0.85, 0.8};

// Marsaglia and Tsang's ziggurat, on Steele, Lea and Flood's SplitMix.
struct Normals {
  static constexpr double TAIL = 3.6541528853610088, AREA = 0.00492867323399;
  uint64_t state = 1;
  double edge[LAYERS + 1];

  static double density(double x) { return std::exp(-x * x / 2); }

  Normals() {
    edge[0] = AREA / density(TAIL), edge[1] = TAIL, edge[LAYERS] = 0;
    for (int i = 2; i < LAYERS; ++i) edge[i] = std::sqrt(-2 * std::log(AREA / edge[i - 1] + density(edge[i - 1])));
  }

  uint64_t bits() {
    uint64_t z = state += 0x9e3779b97f4a7c15;
    z = (z ^ (z >> 30)) * 0xbf58476d1ce4e5b9, z = (z ^ (z >> 27)) * 0x94d049bb133111eb;
    return z ^ (z >> 31);
  }

  double uniform() { return ((bits() >> 11) + 0.5) * 0x1p-53; }

  double next() {
    while (true) {
      const uint64_t drawn = bits();
      const int layer = drawn % LAYERS;
      const double x = ((int64_t)drawn >> 11) * 0x1p-52 * edge[layer];
      if (std::fabs(x) < edge[layer + 1]) return x;
      while (layer == 0) {
        const double beyond = -std::log(uniform()) / TAIL;
        if (-2 * std::log(uniform()) > beyond * beyond) return std::copysign(TAIL + beyond, x);
      }
      const double low = density(edge[layer]);
      if (low + uniform() * (density(edge[layer + 1]) - low) < density(x)) return x;
    }
  }
};

template <int N>
void simulate(char** arguments) {
  const long paths = std::atol(arguments[1]);
  const double rate = std::atof(arguments[2]), rho = std::atof(arguments[3]), coupon = std::atof(arguments[5]);
  const double knock_in = std::log(std::atof(arguments[4])), day = 1.0 / (2 * DAYS), second = std::sqrt(1 - rho * rho);
  const double shared = rho * (1 - rho) / second;
  const double root[3][3] = {{1}, {rho, second}, {rho, shared, std::sqrt(1 - rho * rho - shared * shared)}};
  double drift[N], loading[N][N], sum = 0, squares = 0;
  for (int k = 0; k < N; ++k) {
    const double vol = std::atof(arguments[6 + k]);
    drift[k] = (rate - vol * vol / 2) * day;
    for (int j = 0; j < N; ++j) loading[k][j] = vol * std::sqrt(day) * root[k][j];
  }
  Normals normals;
  const auto start = std::chrono::steady_clock::now();
  for (long path = 0; path < paths; ++path) {
    double logs[N] = {}, lowest = 0, paid = 0;
    for (int date = 1; date <= DATES && paid == 0; ++date) {
      double worst = 0;
      for (int step = 0; step < DAYS; ++step) {
        double z[N];
        for (int k = 0; k < N; ++k) {
          z[k] = normals.next(), logs[k] += drift[k];
          for (int j = 0; j <= k; ++j) logs[k] += loading[k][j] * z[j];
        }
        worst = *std::min_element(logs, logs + N), lowest = std::min(lowest, worst);
      }
      const bool called = std::exp(worst) >= CALL_LEVELS[date - 1];
      if (!called && date < DATES) continue;
      paid = std::exp(-rate * date / 2) * (called || lowest >= knock_in ? 1 + coupon * date : std::exp(worst));
    }
    sum += paid, squares += paid * paid;
  }
  const double seconds = std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count();
  std::printf("%.10f %.10f %.6f\n", sum / paths, std::sqrt(squares / paths - sum * sum / paths / paths), seconds);
}

int main(int count, char** arguments) { count == 8 ? simulate<2>(arguments) : simulate<3>(arguments); }
