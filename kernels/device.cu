// The CUDA entry points. They share one signature; gpu_hoc/backends/launch.py fills it in.

#include "macros_device.cuh"
#include "team_device.cuh"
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

// Each team is `blocks` consecutive blocks. Its workspace is `work_size` doubles of `work`,
// or the block's shared memory if that is 0.
template <int D, int Task>
__global__ void __launch_bounds__(256, 1)
    run(const double* contracts, const double* stages, double* work, unsigned* signals, double* out, int count,
        int stage_count, int keep, int blocks, long long work_size) {
  extern __shared__ double shared[];
  const int index = blockIdx.x / blocks, size = blocks * blockDim.x;
  const int lanes = D == 1 ? size : blockDim.x < 32 ? blockDim.x : 32;
  Team team{(int)(blockIdx.x % blocks * blockDim.x + threadIdx.x), size, lanes, blocks, signals + 2 * index, 0, 0};
  const Job job{(const Contract*)contracts, (const Stage*)stages, out, count, stage_count, keep};
  perform<D, Task>(team, job, index, gridDim.x / blocks, Arena{work_size ? work + index * work_size : shared});
}
