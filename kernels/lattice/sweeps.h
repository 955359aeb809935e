// The order in which a CPU takes a lattice march's passes.
//
// One pass over a large grid would wait for memory. So a sweep takes several passes through the grid together, each
// trailing the one before by as much as either of them reads around a node. The next sweep trails it in the same way,
// and so another thread can take that. The results do not depend on how the passes are grouped.

class Sweeps {
  // In bytes: the part of the grids that a sweep should keep in the cache.
  static constexpr long long WINDOW = 4 << 20;
  // In nodes: how far a sweep goes at a time.
  static constexpr long long STRIDE = 16384;
  // A sweep spans at most this share of its grid, so that the next can start early.
  static constexpr double LONGEST = 0.25;
  static constexpr int MOST_PASSES = 24;
  static constexpr long long SPARE_SCRATCH = 1 << 15;
  static constexpr long long FINISHED = 1ll << 60;

  struct Running {
    double* scratch;
    long long lag;
    int strip;
  };

  const Lattice march;
  const int* const cancelled;
  const int count;
  std::atomic<int> taken{0};
  // For the last pass of each sweep: the address before which it has run.
  std::vector<std::atomic<long long>> progress;

  long long address(const Pass& pass, int strip) const { return march.whole_numbers(pass.first_strip)[strip]; }

  // By how much a pass trails the one before. That one reads around its own nodes what this one may overwrite.
  long long gap(int number) const {
    return (long long)(std::max(march.pass(number).reach, march.pass(number - 1).reach) + STRIP);
  }

  // The first of a pass's strips, from `strip` on, that starts at `limit` or later.
  int strip_at(const Pass& pass, int strip, long long limit) const {
    const int *addresses = march.whole_numbers(pass.first_strip), most = strip + (int)STRIDE / STRIP + 1;
    const int* end = addresses + std::min((int)pass.strips, most);
    return (int)(std::lower_bound(addresses + strip, end, limit) - addresses);
  }

  static long long scratch_of(const Pass& pass) { return ((long long)pass.scratch + 7) / 8 * 8; }

  int end_of_sweep(int first) const {
    const Pass& head = march.pass(first);
    const double span = head.strips ? address(head, (int)head.strips - 1) - address(head, 0) : 0;
    const double longest = std::min(LONGEST * span, (double)WINDOW / (head.single ? 8 : 16));
    long long lag = 0, scratch = scratch_of(head);
    int end = first + 1;
    for (; end < std::min(count, first + MOST_PASSES); ++end) {
      lag += gap(end), scratch += scratch_of(march.pass(end));
      if (lag > longest || scratch > scratch_size()) break;
    }
    return end;
  }

  // False if the march has been cancelled.
  bool wait_for(int number, long long limit) const {
    while (number >= 0 && progress[number].load(std::memory_order_acquire) < limit) {
      if (read_shared(*cancelled)) return false;
      std::this_thread::yield();
    }
    return !read_shared(*cancelled);
  }

  bool sweep(int first, int end, double* scratch) {
    Team team{cancelled};
    Running running[MOST_PASSES];
    const auto each_pass = [&](auto body) {
      for (int n = first; n < end; ++n) {
        Running& own = running[n - first];
        in_its_precision(march, march.pass(n), own.scratch, [&](const auto& nodes) { body(nodes, own); });
      }
    };
    long long lag = 0, front = FINISHED;
    for (int n = first; n < end; ++n) {
      const Pass& pass = march.pass(n);
      running[n - first] = {scratch, lag += n > first ? gap(n) : 0, 0};
      scratch += scratch_of(pass);
      if (pass.strips) front = std::min(front, address(pass, 0) + lag);
    }
    each_pass([&](const auto& nodes, Running&) { prepare_pass(team, nodes); });
    for (bool is_left = front < FINISHED; is_left;) {
      front += STRIDE, is_left = false;
      if (first && !wait_for(first - 1, front + gap(first))) return false;
      each_pass([&](const auto& nodes, Running& own) {
        const int next = strip_at(nodes.pass, own.strip, front - own.lag);
        if (next > own.strip) run_pass(team, nodes, own.strip, next);
        own.strip = next, is_left |= next < nodes.pass.strips;
      });
      progress[end - 1].store(std::max(front - lag, 0ll), std::memory_order_release);
    }
    if (!wait_for(first - 1, FINISHED)) return false;
    each_pass([&](const auto& nodes, Running&) { finish_pass(team, nodes); });
    progress[end - 1].store(FINISHED, std::memory_order_release);
    return true;
  }

 public:
  Sweeps(const Lattice& march, const int* cancelled)
      : march(march), cancelled(cancelled), count((int)march.shape().passes), progress(count) {}

  long long scratch_size() const { return (long long)march.shape().scratch + SPARE_SCRATCH; }

  // Takes sweeps until none is left.
  template <class Before>
  void work(Arena scratch, Before before_each) {
    const FlushSubnormals flush;
    for (int first = taken; first < count; first = taken) {
      before_each();
      const int end = end_of_sweep(first);
      if (taken.compare_exchange_strong(first, end) && !sweep(first, end, scratch.next)) return;
    }
  }
};

// Starts up to `most_helpers` in the place of idle threads. False if there is no memory for the scratch.
inline bool sweep_lattice(const Lattice& march, Threads& budget, int most_helpers) {
  Sweeps sweeps(march, &budget.cancelled);
  const Workspace own(sweeps.scratch_size());
  if (!own) return false;
  Helpers helpers(budget);
  sweeps.work(own.arena(), [&] {
    while (helpers.size() < most_helpers && helpers.start([&] {
      if (const Workspace scratch{sweeps.scratch_size()}) sweeps.work(scratch.arena(), [] {});
    })) {
    }
  });
  return true;
}
