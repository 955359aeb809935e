// The CUDA entry points. They share one signature; gpu_hoc/backends/launch.py fills it in.

#include "macros_device.cuh"
#include "team_device.cuh"
#include "tasks.cuh"

// Teams take contracts one by one from a counter, until none is left or the call's turn, in clock cycles, is over.
template <int D, bool WithGreeks>
HOC void price_europeans(Team& team, const double* inputs, double* outputs, unsigned* taken, int count, Arena arena) {
  const EuropeanCall& call = *(const EuropeanCall*)inputs;
  double* next = arena.take(1);
  Solver<D> solver(team, Arrays{call, (long long)inputs, (long long)outputs}, arena);
  const long long start = clock64();
  for (bool first = true;; first = false) {
    if (team.rank == 0) *next = first || clock64() - start < call.turn ? atomicAdd(taken, 1u) : count;
    team.sync();
    const long long number = (long long)*next;
    team.sync();
    if (number >= count) return;
    price_european<D, WithGreeks>(solver, number);
  }
}

// A block's lattice marches. If those of a launch are more than its blocks, each block takes several in turn. All this
// is kept in memory, which leaves the registers to the passes.
struct Shares {
  const LatticeShare* shares;
  const double* inputs;
  double *work, *out;
  unsigned* signals;
  int count, number;  // of the next
  Team team;
  Lattice march;
  int first_pass, end_pass;

  // False if none is left. One of a family's marches first writes its own table.
  HOC_LEAN bool begin_the_next() {
    if (number >= count) return false;
    const LatticeShare& own = shares[number];
    const int rank = (blockIdx.x - (int)own.first_block) * blockDim.x + threadIdx.x, blocks = (int)own.blocks;
    const double* table = inputs + (long long)own.table;
    team = {rank, blocks * (int)blockDim.x, STRIP, blocks, signals + 2 * number, 0, 0};
    if (own.marches > 1) {
      double* const own_table = work + (long long)own.own_table;
      if (own.first_pass == 0)
        write_own_table(team, own_table, table, inputs + (long long)own.variation, (int)own.table_size,
                        (int)own.march, (int)own.marches);
      table = own_table;
    }
    march = {inputs + (long long)own.code, table, work + (long long)own.work, out + (long long)own.out};
    first_pass = (int)own.first_pass, end_pass = (int)own.end_pass, number += gridDim.x;
    return true;
  }
};

// `shares` starts with the first march of each block, and then has a LatticeShare for each of `count` marches.
HOC void march_lattices(const double* shares, int count, const double* inputs, double* work, unsigned* signals,
                        double* out) {
  Shares own{(const LatticeShare*)(shares + gridDim.x), inputs, work, out, signals, count, (int)shares[blockIdx.x]};
  HOC_ROLLED
  while (own.begin_the_next()) march_lattice(own.team, own.march, own.first_pass, own.end_pass);
}

// The usual American march leaves room for two blocks on a processor, which holds it to 128 registers.
template <int D, int Which>
constexpr int RESIDENT_BLOCKS = Which == Task::LATTICE                         ? LATTICE_BLOCKS
                                : D < 3 && Which == Task::MARCH_PRINCIPAL_AXES ? 2
                                                                               : 1;

// Each team is `blocks` consecutive blocks. Its workspace is `work_size` doubles of `work`,
// or if that is negative, as many of the block's shared memory. The lattice's teams differ in size.
template <int D, int Which>
__global__ void __launch_bounds__(256, RESIDENT_BLOCKS<D, Which>)
    run(const double* contracts, const double* stages, double* work, unsigned* signals, double* out, int count,
        int stage_count, int keep, int blocks, long long work_size) {
  if constexpr (Which == Task::LATTICE) {
    march_lattices(contracts, count, stages, work, signals, out);
  } else {
    extern __shared__ double shared[];
    const int index = blockIdx.x / blocks, size = blocks * blockDim.x;
    // The ADI march's rows are short, and each costs its threads some work before their first node. Four neighbours
    // still fill what memory gives at a time.
    const int most_lanes = Which == Task::ADI ? 4 : 32;
    const int lanes = D == 1 ? size : blockDim.x < most_lanes ? blockDim.x : most_lanes;
    Team team{(int)(blockIdx.x % blocks * blockDim.x + threadIdx.x), size, lanes, blocks, signals + 2 * index, 0, 0};
    const Arena arena = work_size > 0 ? Arena(work + index * work_size, work_size) : Arena(shared, -work_size);
    if constexpr (Which == Task::EUROPEANS || Which == Task::EUROPEANS_WITH_GREEKS) {
      price_europeans<D, Which == Task::EUROPEANS_WITH_GREEKS>(team, contracts, out, signals, count, arena);
    } else {
      const Job job{(const Contract*)contracts, stages, out, count, stage_count, keep};
      perform<D, Which>(team, job, index, gridDim.x / blocks, arena);
    }
  }
}
