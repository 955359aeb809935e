// The CUDA entry points. They share one signature; gpu_hoc/backends/launch.py fills it in.

#include "macros_device.cuh"
#include "team_device.cuh"
#include "tasks.cuh"

// Each team is `blocks` consecutive blocks. Its workspace is `work_size` doubles of `work`,
// or if that is negative, as many of the block's shared memory.
template <int D, int Which>
__global__ void __launch_bounds__(256, 1)
    run(const double* contracts, const double* stages, double* work, unsigned* signals, double* out, int count,
        int stage_count, int keep, int blocks, long long work_size) {
  extern __shared__ double shared[];
  const int index = blockIdx.x / blocks, size = blocks * blockDim.x;
  const int lanes = D == 1 ? size : blockDim.x < 32 ? blockDim.x : 32;
  Team team{(int)(blockIdx.x % blocks * blockDim.x + threadIdx.x), size, lanes, blocks, signals + 2 * index, 0, 0};
  const Job job{(const Contract*)contracts, (const Stage*)stages, out, count, stage_count, keep};
  perform<D, Which>(team, job, index, gridDim.x / blocks,
                    Arena(work_size > 0 ? work + index * work_size : shared, work_size > 0 ? work_size : -work_size));
}
