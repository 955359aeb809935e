// Just enough of CUDA to run a kernel's source on the CPU, with an OS thread for each CUDA thread.

#include <math.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <vector>  // before the macros below, which would upset it

#define HOC_CHECK_BOUNDS
#define __CUDA_ARCH__ 800
#define __device__
#define __global__
#define __forceinline__ inline
#define __noinline__ inline
#define __launch_bounds__(...)
// Turns `extern __shared__ double shared[]` into a pointer that each thread sets to its block's memory.
#define __shared__ __thread
#define shared (*block_memory)

struct Dimension {
  unsigned x;
};
__thread Dimension threadIdx, blockIdx;
__thread double (*block_memory)[];
__thread pthread_barrier_t* block_barrier;
Dimension blockDim, gridDim;

// ThreadSanitizer understands this barrier, and not std::barrier.
inline void __syncthreads() { pthread_barrier_wait(block_barrier); }
// Each look at the clock takes a thousand cycles, so that a launch ends alike on every run.
__thread long long cycles;
inline long long clock64() { return cycles += 1000; }
inline void __threadfence() {}
inline void __nanosleep(unsigned) { usleep(50); }
inline unsigned atomicAdd(unsigned* at, unsigned value) { return __atomic_fetch_add(at, value, __ATOMIC_ACQ_REL); }
inline unsigned atomicExch(unsigned* at, unsigned value) { return __atomic_exchange_n(at, value, __ATOMIC_RELAXED); }
inline double atomicAdd(double* at, double value) {
  double old, sum;
  __atomic_load(at, &old, __ATOMIC_RELAXED);
  do sum = old + value;
  while (!__atomic_compare_exchange(at, &old, &sum, true, __ATOMIC_RELAXED, __ATOMIC_RELAXED));
  return old;
}
