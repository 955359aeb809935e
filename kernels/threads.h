// Shares work among CPU threads.

// A helper's own workspace; empty if there is no memory for it.
class Workspace {
  struct alignas(64) CacheLine {
    double values[8];
  };
  const long long size;
  const std::unique_ptr<CacheLine[]> memory;

 public:
  explicit Workspace(long long doubles) : size(doubles), memory(new (std::nothrow) CacheLine[size / 8 + 1]) {}
  explicit operator bool() const { return (bool)memory; }
  bool holds(long long doubles) const { return memory && doubles <= size; }
  Arena arena() const { return Arena((double*)memory.get(), size); }
};

inline int read_shared(const int& value) { return __atomic_load_n(&value, __ATOMIC_RELAXED); }

inline bool borrow(Threads& budget) {
  for (int now = read_shared(budget.lent); now < read_shared(budget.idle);)
    if (__atomic_compare_exchange_n(&budget.lent, &now, now + 1, true, __ATOMIC_SEQ_CST, __ATOMIC_SEQ_CST)) return true;
  return false;
}

inline void give_back(Threads& budget) { __atomic_fetch_sub(&budget.lent, 1, __ATOMIC_SEQ_CST); }

// Threads that are started in the place of a call's idle ones. They are joined when this ends.
class Helpers {
  Threads& budget;
  std::vector<std::thread> threads;

 public:
  explicit Helpers(Threads& budget) : budget(budget) {}
  ~Helpers() {
    for (std::thread& each : threads) each.join();
  }

  int size() const { return (int)threads.size(); }

  // False if no thread is idle, or the system allows no more.
  template <class Work>
  bool start(Work work) {
    if (!borrow(budget)) return false;
    try {
      threads.emplace_back([this, work] { work(), give_back(budget); });
      return true;
    } catch (const std::exception&) {
      give_back(budget);
      return false;
    }
  }
};

// Calls work(first, end, arena) for every run of `grain` contracts. Between its own runs the calling thread,
// which works in `arena`, starts a helper in the place of each idle thread.
template <class Work>
void share_out(Threads& budget, int count, int grain, Arena arena, Work work) {
  std::atomic<int> next{0};
  const auto take_runs = [&](Arena own, auto before_each) {
    const FlushSubnormals flush;
    for (int first; !read_shared(budget.cancelled) && (first = next.fetch_add(grain)) < count;) {
      before_each();
      work(first, std::min(first + grain, count), own);
    }
  };
  const auto help = [&] {
    if (const Workspace workspace{arena.end - arena.next}) take_runs(workspace.arena(), [] {});
  };
  Helpers helpers(budget);
  take_runs(arena, [&] {
    for (int left = count - next; left > 0 && helpers.start(help);) left -= grain;
  });
}

// Runs `work` on this thread and on up to `threads` - 1 others.
template <class Work>
void on_threads(int threads, Work work) {
  std::vector<std::thread> helpers;
  try {
    while ((int)helpers.size() < threads - 1) helpers.emplace_back(work);
  } catch (const std::exception&) {
    // The system allows no more threads; those that started share the work.
  }
  work();
  for (std::thread& helper : helpers) helper.join();
}
