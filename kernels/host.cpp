// The CPU entry points. The build compiles this file once for each vector width.

#include <math.h>
#ifdef __x86_64__
#include <immintrin.h>
#endif

#include <algorithm>
#include <array>
#include <atomic>
#include <chrono>
#include <cstdint>
#include <map>
#include <memory>
#include <numeric>
#include <optional>
#include <thread>
#include <tuple>
#include <vector>

namespace {

#include "team_host.h"
#include "contract.cuh"
#include "stencil.cuh"
#include "kinks.cuh"
#include "smoothing.cuh"
#include "weights.cuh"
#include "line_sums.cuh"
#include "european.cuh"
#include "exercise.cuh"
#include "ridge.cuh"
#include "product_step.cuh"
#include "coupled_step.cuh"
#include "march.cuh"
#include "tasks.cuh"
#include "crew.h"
#include "problem.h"
#include "crossing.h"
#include "frame.h"
#include "climb.h"
#include "narrow.h"
#include "direct.h"

template <int D, int Task>
HOC_APART void run(Team team, Job job, int first, Arena arena) {
  perform<D, Task>(team, job, first, 1, arena);
}

template <int D>
void dispatch(int task, Team team, Job job, int first, Arena arena) {
  if (task == MARCH_PRODUCT) run<D, MARCH_PRODUCT>(team, job, first, arena);
  if (task == MARCH_COUPLED) run<D, MARCH_COUPLED>(team, job, first, arena);
  if (task == EUROPEAN) run<D, EUROPEAN>(team, job, first, arena);
  if (task == EUROPEAN_DERIVATIVES) run<D, EUROPEAN_DERIVATIVES>(team, job, first, arena);
}

}  // namespace

// Doubles in the widest vector that this processor has and that a build exists for.
extern "C" int hoc_vector_width() {
#ifdef __x86_64__
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 2;
  const bool wide =
      __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512dq");
  return wide ? 8 : 4;
#else
  return 2;
#endif
}

// Stops early, leaving `out` meaningless, once another thread cancels the crew.
extern "C" void hoc_perform(int dimensions, int task, const double* contracts, const double* stages, double* work,
                            void* shared, double* out, int count, int stage_count, int keep, int grain,
                            long long work_size) {
  Crew& crew = *(Crew*)shared;
  share_out(crew, count, grain, Arena{work}, work_size, [&](int first, int end, Arena arena) {
    const Job job{(const Contract*)contracts, (const Stage*)stages, out, end, stage_count, keep};
    const auto variant = dimensions == 1 ? dispatch<1> : dimensions == 2 ? dispatch<2> : dispatch<3>;
    variant(task, Team{&crew.cancelled}, job, first, arena);
  });
}

extern "C" void hoc_frames(int assets, const void* arrays, long long count, int payoff, int early, double budget) {
  const auto choose = assets == 1 ? choose_frames<1> : assets == 2 ? choose_frames<2> : choose_frames<3>;
  choose(*(const FrameArrays*)arrays, count, payoff, early, budget);
}

extern "C" long long hoc_direct(int assets, int greeks, const void* arrays, const void* policy, long long first,
                                long long count, int threads, double seconds) {
  constexpr decltype(&price_directly<1, false>) VARIANTS[3][2] = {{price_directly<1, false>, price_directly<1, true>},
                                                                  {price_directly<2, false>, price_directly<2, true>},
                                                                  {price_directly<3, false>, price_directly<3, true>}};
  return VARIANTS[assets - 1][greeks](*(const DirectArrays*)arrays, *(const Policy*)policy, first, count, threads,
                                      seconds);
}
