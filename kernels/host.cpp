// The CPU entry points. The build compiles this file once for each vector width.

#include <math.h>
#ifdef __x86_64__
#include <cpuid.h>
#include <immintrin.h>
#endif

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <algorithm>
#include <array>
#include <atomic>
#include <chrono>
#include <memory>
#include <thread>
#include <vector>

namespace {

#include "team_host.h"
#include "tasks.cuh"
#include "threads.h"
#include "lattice/sweeps.h"

template <int D, int Which>
HOC_APART void run(Team team, Job job, int first, Arena arena) {
  perform<D, Which>(team, job, first, 1, arena);
}

template <int D>
void dispatch(int task, Team team, Job job, int first, Arena arena) {
  if (task == Task::MARCH_PRINCIPAL_AXES) run<D, Task::MARCH_PRINCIPAL_AXES>(team, job, first, arena);
  if (task == Task::MARCH_ASSET_AXES) run<D, Task::MARCH_ASSET_AXES>(team, job, first, arena);
  if (task == Task::MARCH_WITH_SLOPES) run<D, Task::MARCH_WITH_SLOPES>(team, job, first, arena);
  if (task == Task::ADI) run<D, Task::ADI>(team, job, first, arena);
  if (task == Task::TRANSPOSED) run<D, Task::TRANSPOSED>(team, job, first, arena);
  if (task == Task::TRANSPOSED_DERIVATIVES) run<D, Task::TRANSPOSED_DERIVATIVES>(team, job, first, arena);
}

// Threads take contracts one by one, from `first` on, until none is left or the call's turn, in seconds, is over.
// Returns the first that was not taken.
template <int D, bool WithGreeks>
long long price_europeans(const EuropeanCall& call, long long first, long long count, long long work_size,
                          int threads) {
  const auto deadline = std::chrono::steady_clock::now() + std::chrono::duration<double>(call.turn);
  std::atomic<long long> next{first};
  on_threads(threads, [&] {
    const FlushSubnormals flush;
    const Workspace workspace(work_size);
    if (!workspace) return;
    const int never = 0;
    Team team{&never};
    Solver<D> solver(team, Arrays{call, 0, 0}, workspace.arena());
    for (long long n; (n = next++) < count;) {
      price_european<D, WithGreeks>(solver, n);
      if (std::chrono::steady_clock::now() > deadline) break;
    }
  });
  // Without memory the contracts stay unmarked, so the general engine takes them and reports the lack.
  return next == first ? count : std::min(next.load(), count);
}

// `shared` is a record and its first inputs, and `terms` the rest of them. As on a GPU, the record's addresses count
// from itself and from `outputs`.
template <int D, bool WithGreeks>
void price_one_european(const char* shared, const char* terms, double* outputs, const OneCall& sizes) {
  const FlushSubnormals flush;
  // Each thread keeps its memory, as asking for so much would take a tenth of the time.
  thread_local std::unique_ptr<Workspace> workspace;
  const long long inputs = (sizes.shared + sizes.terms + 63) / 64 * 8, needed = inputs + sizes.work;
  if (!workspace || !workspace->holds(needed)) workspace.reset(new (std::nothrow) Workspace(needed));
  if (!workspace || !*workspace) return;
  Arena arena = workspace->arena();
  char* call = (char*)arena.take(inputs);
  memcpy(call, shared, sizes.shared), memcpy(call + sizes.shared, terms, sizes.terms);
  const int never = 0;
  Team team{&never};
  Solver<D> solver(team, Arrays{*(const EuropeanCall*)call, (long long)call, (long long)outputs}, arena);
  price_european<D, WithGreeks>(solver, 0);
}

}  // namespace

extern "C" const long long hoc_fingerprint = HOC_FINGERPRINT;

// Doubles in the widest vector that this processor has and that a build exists for.
extern "C" int hoc_vector_width() {
#ifdef __x86_64__
  // Asked of the processor itself, as only some platforms' runtime libraries have a function for it.
  constexpr unsigned SAVES_AVX = 0x06, SAVES_AVX512 = 0xe6;
  unsigned a, b, c, d, saved;
  const auto has = [](unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; };
  if (!__get_cpuid(1, &a, &b, &c, &d) || !has(c, bit_OSXSAVE | bit_FMA)) return 2;
  __asm__("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
  if (!has(saved, SAVES_AVX) || !__get_cpuid_count(7, 0, &a, &b, &c, &d) || !has(b, bit_AVX2)) return 2;
  return has(saved, SAVES_AVX512) && has(b, bit_AVX512F | bit_AVX512VL | bit_AVX512DQ) ? 8 : 4;
#else
  return 2;
#endif
}

// Stops early, leaving `out` meaningless, once another thread cancels the budget.
extern "C" void hoc_perform(int dimensions, int task, const double* contracts, const double* stages, double* work,
                            void* shared, double* out, int count, int stage_count, int keep, int grain,
                            long long work_size) {
  Threads& budget = *(Threads*)shared;
  share_out(budget, count, grain, Arena(work, work_size), [&](int first, int end, Arena arena) {
    const Job job{(const Contract*)contracts, stages, out, end, stage_count, keep};
    const auto variant = dimensions == 1 ? dispatch<1> : dimensions == 2 ? dispatch<2> : dispatch<3>;
    variant(task, Team{&budget.cancelled}, job, first, arena);
  });
}

// `count` marches that share their code. `work` is all zeros, and has room for one march's grids and its table.
// Threads take `grain` marches at a time. False if there is no memory.
extern "C" int hoc_march_lattices(const double* code, const double* table, const double* variation, double* work,
                                  double* out, void* shared, int count, int table_size, int outputs, int grain,
                                  int most_helpers, long long work_size) {
  Threads& budget = *(Threads*)shared;
  if (count == 1) return sweep_lattice(Lattice{code, table, work, out}, budget, most_helpers);
  std::atomic<bool> has_memory{true};
  share_out(budget, count, grain, Arena(work, work_size), [&](int first, int end, Arena arena) {
    Team team{&budget.cancelled};
    const long long size = (long long)((const LatticeShape*)code)->grids;
    double *const grids = arena.take(size), *const own_table = arena.take(table_size);
    for (long long march = first; march < end && !read_shared(budget.cancelled); ++march) {
      write_own_table(team, own_table, table, variation, table_size, (int)march, count);
      std::fill_n(grids, size, 0.0);
      if (!sweep_lattice(Lattice{code, own_table, grids, out + march * outputs}, budget, most_helpers))
        has_memory = false;
    }
  });
  return has_memory;
}

// For threads that Python starts in the place of idle ones.
extern "C" int hoc_borrow_thread(void* shared) { return borrow(*(Threads*)shared); }
extern "C" void hoc_give_thread_back(void* shared) { give_back(*(Threads*)shared); }

extern "C" void hoc_frames(int assets, const void* call, long long count) {
  const auto choose = assets == 1 ? choose_frames<1> : assets == 2 ? choose_frames<2> : choose_frames<3>;
  choose(*(const FrameCall*)call, count);
}

extern "C" void hoc_kinks(const void* call, long long count) {
  const FlushSubnormals flush;
  const int never = 0;
  integrate_kinks<3>(Team{&never}, *(const KinkCall*)call, count);
}

extern "C" long long hoc_price_europeans(int assets, int greeks, const void* call, long long first, long long count,
                                         long long work_size, int threads) {
  constexpr decltype(&price_europeans<1, false>) VARIANTS[3][2] = {
      {price_europeans<1, false>, price_europeans<1, true>},
      {price_europeans<2, false>, price_europeans<2, true>},
      {price_europeans<3, false>, price_europeans<3, true>}};
  return VARIANTS[assets - 1][greeks](*(const EuropeanCall*)call, first, count, work_size, threads);
}

extern "C" void hoc_price_one_european(const char* shared, const char* terms, double* outputs) {
  const OneCall& sizes = *(const OneCall*)shared;
  constexpr decltype(&price_one_european<1, false>) VARIANTS[3][2] = {
      {price_one_european<1, false>, price_one_european<1, true>},
      {price_one_european<2, false>, price_one_european<2, true>},
      {price_one_european<3, false>, price_one_european<3, true>}};
  VARIANTS[sizes.assets - 1][sizes.greeks](shared + sizeof sizes, terms, outputs, sizes);
}
