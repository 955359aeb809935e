// Prints this core's arithmetic peak in flops a second: independent multiply-adds on WIDTH lanes.

#include <chrono>
#include <cstdio>

typedef double Pack __attribute__((vector_size(8 * WIDTH)));

int main(int count, char**) {
  constexpr int CHAINS = 12, ROUNDS = 5000000;
  double best = 0, keep = 0;
  for (int repeat = 0; repeat < 20; ++repeat) {
    Pack sums[CHAINS];
    for (int c = 0; c < CHAINS; ++c) sums[c] = Pack{} + (double)(c + count);
    const Pack factor = Pack{} + 1.0 / (count + 1), term = Pack{} + (double)count;
    const auto start = std::chrono::steady_clock::now();
    for (int round = 0; round < ROUNDS; ++round) {
#pragma GCC unroll 12
      for (int c = 0; c < CHAINS; ++c) sums[c] = sums[c] * factor + term;
    }
    const std::chrono::duration<double> time = std::chrono::steady_clock::now() - start;
    const double rate = 2.0 * WIDTH * CHAINS * ROUNDS / time.count();
    best = rate > best ? rate : best;
    for (int c = 0; c < CHAINS; ++c)
      for (int lane = 0; lane < WIDTH; ++lane) keep += sums[c][lane];
  }
  std::printf("%g %g\n", best, keep);
}
