// A team on the GPU: one block, or several blocks when there are too few contracts to fill it.

// Inlined, each exp keeps its coefficients in registers, and the three-asset kernels spill.
HOC_APART double exp_apart(double x) { return exp(x); }
#define exp exp_apart

typedef double Pack;
HOC_CONSTANT int PACK = 1;  // lanes in a Pack
HOC_CONSTANT int BAND = 1;  // rows that a sweep may take together
// With more assets the second frame would spill registers, so the general engine takes those contracts.
HOC_CONSTANT int SECOND_FRAME_ASSETS = 2;
HOC Pack load(const double* from) { return *from; }
HOC void store(double* to, Pack value) { *to = value; }
// Whole numbers below 65,536.
HOC void store_marks(unsigned short* to, Pack value) { *to = (unsigned short)value; }
HOC void mark_positive(unsigned short* to, Pack value) { *to = value > 0 ? 65535 : 0; }
HOC bool any_mark(const unsigned short* from) { return *from; }
HOC Pack load_marks(const unsigned short* from) { return *from; }
HOC Pack gather(const double* table, Pack index) { return table[(int)index]; }
HOC double lane_sum(Pack value) { return value; }
HOC Pack lane_numbers() { return 0; }
HOC bool all_lanes_have_minus(Pack value) { return value < 0; }
// True if both are positive in some lane. It may be true at a zero too.
HOC bool any_lane_has_no_minus(Pack a, Pack b) { return a > 0 && b > 0; }
HOC bool any_lane_is_not_zero(Pack value) { return value != 0; }
HOC void transpose(Pack*) {}
HOC Pack root_of(Pack value) { return sqrt(value); }
HOC Pack larger(Pack a, Pack b) { return a > b ? a : b; }
HOC Pack smaller(Pack a, Pack b) { return a < b ? a : b; }

// The lattice march also keeps grids in single precision.
HOC float load(const float* from) { return *from; }
HOC void store(float* to, float value) { *to = value; }
HOC float root_of(float value) { return sqrtf(value); }
HOC bool any_lane(bool holds) { return holds; }
template <class Real>
HOC Pack load_widened(const Real* from) {
  return *from;
}
template <class Real>
HOC void store_rounded(Real* to, Pack value) {
  *to = (Real)value;
}
HOC void store_single(float* to, Pack value) { *to = (float)value; }
template <class Real>
HOC void store_from_single(Real* to, const float* from) {
  *to = *from;
}
// To sums that other threads add to as well: each lane to its own, or all of them to one.
HOC void add_each_lane(double* to, Pack value) {
  if (value != 0) atomicAdd(to, value);
}
HOC void add_all_lanes(double* to, Pack value) { add_each_lane(to, value); }

template <int N>
struct Count {
  static constexpr int value = N;
};

// For each row, what the nodes of one column give to the node before, to their own node, and to the next.
template <int Rows>
struct Column {
  Pack to_previous[Rows], own[Rows], to_next[Rows];
};

HOC void pause_briefly() {
#if __CUDA_ARCH__ >= 700
  __nanosleep(20);
#endif
}

struct Team {
  int rank, size;
  int lanes;  // threads that share one row
  int blocks;
  unsigned* signals;  // arrivals at the barrier, and the last vote that was carried
  unsigned arrivals, votes;

  // Waiting for other blocks is safe because they are launched cooperatively, so all are resident.
  HOC void sync() {
    __syncthreads();
    if (blocks == 1) return;
    arrivals += blocks;
    if (threadIdx.x == 0) {
      __threadfence();
      atomicAdd(signals, 1u);
      while ((int)(atomicAdd(signals, 0u) - arrivals) < 0) pause_briefly();
      __threadfence();
    }
    __syncthreads();
  }

  // Whether any thread says yes. Also a barrier.
  HOC bool any(bool yes) {
    ++votes;
    if (yes) atomicExch(signals + 1, votes);
    sync();
    const bool carried = *(volatile unsigned*)(signals + 1) == votes;
    sync();
    return carried;
  }

  HOC bool cancelled() const { return false; }

  template <class Body>
  HOC void each(int count, Body body) const {
    HOC_ROLLED
    for (int i = rank; i < count; i += size) body(i);
  }

  template <class Body>
  HOC void rows(int across, int deep, Body body) const {
    HOC_ROLLED
    for (int row = rank / lanes; row < across * deep; row += size / lanes) body(row % across, row / across);
  }

  // Calls body(step, j, l, count) to cover every row at each of `steps` steps: `count` rows from j on, which
  // is one, or Band rows that are all off the edges across axis 1. A row may read its neighbours of the step
  // before, and may overwrite what the step before read.
  template <int D, int Band, class Body>
  HOC void sweeps(int steps, int points, Body body) {
    HOC_ROLLED
    for (int step = 0; step < steps; ++step) {
      rows(D > 1 ? points : 1, D > 2 ? points : 1, [&](int j, int l) { body(step, j, l, Count<1>{}); });
      sync();
    }
  }

  // Inside rows(): calls body(i) for the nodes first <= i < last of the row.
  template <class Body>
  HOC void along(int first, int last, Body body) const {
    HOC_ROLLED
    for (int i = first + rank % lanes; i < last; i += lanes) body(i);
  }

  // Inside rows(): calls body(i) for each Pack of a row. The same thread has the same Pack each time.
  template <int Lanes = PACK, class Body>
  HOC void packs(int count, Body body) const {
    along(0, count, body);
  }

  // Inside rows(): calls body(i) for each Pack of a row that passes test(i). False if this thread had none.
  template <class Test, class Body>
  HOC bool packs_where(int count, Test test, Body body) const {
    bool any = false;
    along(0, count, [&](int i) {
      if (test(i)) body(i), any = true;
    });
    return any;
  }

  // Inside rows(): calls emit(i, span) for the nodes first to last, where span[k] = row[i + k + 1] - row[i - k - 1] for
  // k below 3. It may read four nodes past each end of the Packs that hold them.
  template <class Emit>
  HOC void spans(const double* row, int first, int last, Emit emit) const {
    along(first, last + 1, [&](int i) {
      const Pack span[3] = {row[i + 1] - row[i - 1], row[i + 2] - row[i - 2], row[i + 3] - row[i - 3]};
      emit(i, span);
    });
  }

  // Inside rows(): calls emit(i, what both neighbours give, its own part, end) along the rows; both are [Rows].
  // `end` is true where the Pack holds an end of the row, where it may stand in for its missing neighbour.
  template <int Rows, class Value, class Emit>
  HOC void neighbours(int count, Value value, Emit emit) const {
    along(0, count, [&](int i) { at_node(i, count, value, emit); });
  }

  // The same outside rows(), for one row that the whole team shares.
  template <class Value, class Emit>
  HOC void whole_row(int count, Value value, Emit emit) const {
    each(count, [&](int i) { at_node(i, count, value, emit); });
  }

  template <class Value, class Emit>
  static HOC void at_node(int i, int count, Value& value, Emit& emit) {
    const Pack sides = value(i > 0 ? i - 1 : i).to_next[0] + value(i < count - 1 ? i + 1 : i).to_previous[0];
    emit(i, &sides, value(i).own, i == 0 || i == count - 1);
  }
};
