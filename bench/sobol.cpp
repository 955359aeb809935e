// A worst-of note with coupons, calls and a knock-in at maturity, in a flat market: Sobol points and a Brownian bridge.
// bench/index_notes.py prepares its tables. Python calls it for one scrambled sequence at a time.

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <vector>

constexpr int PATHS = 16;  // that go through each loop together, so that it is vectorised

struct Note {
  int assets, dates;
  const uint32_t* directions;  // (30 bits, dimensions)
  uint32_t* point;
  const float* quantiles;  // for each of 16,384 cells: the first, and the slope
  const int* bridge;       // for each date in the bridge's order: itself, and the two that it lies between
  const double* weights;   // of those two, and of the noise
  const double* loadings;  // (assets, factors)
  const double* drifts;    // (dates, assets)
  const double* terms;     // for each date: the discount, and the logs of the coupon's and the call's level
  double coupon, log_knock_in;
};

// By straight lines through a table of quantiles. The two cells at its ends stand for their means.
inline float normal(const float* quantiles, uint32_t bits) {
  const int cell = bits >> 16;
  return quantiles[2 * cell] + quantiles[2 * cell + 1] * (int)(bits & 0xffff);
}

// The sum of the payments on the paths from `first` to `end`.
extern "C" double paid(const Note* given, long long first, long long end) {
  const Note& note = *given;
  const int n = note.assets, dimensions = n * note.dates;
  std::vector<uint32_t> bits(dimensions * PATHS);
  std::vector<float> motion((dimensions + n) * PATHS);
  double total = 0;
  for (long long number = first; number < end; number += PATHS) {
    for (int p = 0; p < PATHS; ++p) {
      const uint32_t* direction = note.directions + __builtin_ctzll(number + p + 1) * dimensions;
      for (int d = 0; d < dimensions; ++d) bits[d * PATHS + p] = note.point[d], note.point[d] ^= direction[d];
    }
    for (int step = 0; step < note.dates; ++step) {
      const int* at = note.bridge + 3 * step;
      const float left = note.weights[3 * step], right = note.weights[3 * step + 1], noise = note.weights[3 * step + 2];
      const float *before = &motion[at[1] * n * PATHS], *after = &motion[at[2] * n * PATHS];
      float* own = &motion[at[0] * n * PATHS];
#pragma omp simd
      for (int i = 0; i < n * PATHS; ++i)
        own[i] = left * before[i] + right * after[i] + noise * normal(note.quantiles, bits[step * n * PATHS + i]);
    }
    float alive[PATHS], value[PATHS] = {}, worst[PATHS];
    std::fill_n(alive, PATHS, 1.f);
    for (int date = 0; date < note.dates; ++date) {
      std::fill_n(worst, PATHS, 1e9f);
      for (int k = 0; k < n; ++k) {
        float level[PATHS];
        std::fill_n(level, PATHS, (float)note.drifts[date * n + k]);
        for (int f = 0; f < n; ++f)
          for (int p = 0; p < PATHS; ++p)
            level[p] += (float)note.loadings[k * n + f] * motion[((date + 1) * n + f) * PATHS + p];
        for (int p = 0; p < PATHS; ++p) worst[p] = std::min(worst[p], level[p]);
      }
      const float discount = note.terms[3 * date], pays = note.terms[3 * date + 1], calls = note.terms[3 * date + 2];
      for (int p = 0; p < PATHS; ++p) {
        value[p] += alive[p] * discount * ((worst[p] >= pays) * (float)note.coupon + (worst[p] >= calls));
        alive[p] *= worst[p] < calls;
      }
    }
    for (int p = 0; p < PATHS; ++p)
      total += value[p] +
               alive[p] * note.terms[3 * (note.dates - 1)] * (worst[p] < note.log_knock_in ? std::exp(worst[p]) : 1);
  }
  return total;
}
