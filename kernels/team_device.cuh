// A team on the GPU: one block, or several blocks when there are too few contracts to fill it.

typedef double Pack;
HOC Pack load(const double* from) { return *from; }
HOC void store(double* to, Pack value) { *to = value; }
HOC Pack larger(Pack a, Pack b) { return a > b ? a : b; }
HOC Pack smaller(Pack a, Pack b) { return a < b ? a : b; }

struct Team {
  int rank, size;
  int lanes;          // threads that share one row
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
      while ((int)(atomicAdd(signals, 0u) - arrivals) < 0) __nanosleep(20);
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
    for (int i = rank; i < count; i += size) body(i);
  }

  template <class Body>
  HOC void rows(int across, int deep, Body body) const {
    for (int row = rank / lanes; row < across * deep; row += size / lanes)
      body(row % across, row / across);
  }

  // Inside rows(): calls body(i) for the nodes first <= i < last of the row.
  template <class Body>
  HOC void along(int first, int last, Body body) const {
    for (int i = first + rank % lanes; i < last; i += lanes) body(i);
  }

  // Inside rows(): calls emit(i, value(i - 1) + value(i + 1), value(i)) along a row.
  // The sum is finite but meaningless at the row's two ends.
  template <class Value, class Emit>
  HOC void neighbours(int count, Value value, Emit emit) const {
    along(0, count, [&](int i) {
      emit(i, value(i > 0 ? i - 1 : i) + value(i < count - 1 ? i + 1 : i), value(i));
    });
  }
};
