// Shares a job's contracts with the threads that a call has to spare.

// The twin of Crew in gpu_hoc/backends/interface.py. Python writes the first two, and kernels the third.
struct Crew {
  std::atomic<int> cancelled, idle, lent;

  bool borrow() {
    for (int now = lent; now < idle;)
      if (lent.compare_exchange_weak(now, now + 1)) return true;
    return false;
  }
};

// Calls work(first, end, arena) for every run of `grain` contracts. Between its own runs the calling thread,
// which works in `arena`, starts a helper in the place of each idle thread.
template <class Work>
void share_out(Crew& crew, int count, int grain, Arena arena, long long arena_size, Work work) {
  struct alignas(64) CacheLine {
    double values[8];
  };
  std::atomic<int> next{0};
  const auto take_runs = [&](Arena own, auto before_each) {
    const FlushSubnormals flush;
    for (int first; !crew.cancelled && (first = next.fetch_add(grain)) < count;) {
      before_each();
      work(first, std::min(first + grain, count), own);
    }
  };
  const auto help = [&] {
    const std::unique_ptr<CacheLine[]> memory(new (std::nothrow) CacheLine[arena_size / 8 + 1]);
    if (memory) take_runs(Arena{(double*)memory.get()}, [] {});
    --crew.lent;
  };
  std::vector<std::thread> helpers;
  take_runs(arena, [&] {
    for (int left = count - next; left > 0 && crew.borrow(); left -= grain) {
      try {
        helpers.emplace_back(help);
      } catch (const std::exception&) {
        // The system allows no more threads; those that started share the work.
        --crew.lent;
        break;
      }
    }
  });
  for (std::thread& helper : helpers) helper.join();
}
