// Joins the emulator's launcher for gpu_counts.py. It keeps how often each warp runs each stretch of the kernel: as
// often as the busiest of its lanes. Threads are created in the order of their blocks, which are whole warps.

#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>

#include <algorithm>
#include <array>
#include <map>
#include <mutex>

__thread long long times_run[STRETCHES];

namespace {

struct Lane {
  void* (*routine)(void*);
  void* argument;
  int warp;
};

struct Warps {
  std::map<int, std::array<long long, STRETCHES>> times;
  std::mutex lock;

  ~Warps() {
    FILE* file = fopen(getenv("COUNTS"), "wb");
    for (const auto& [number, own] : times) fwrite(own.data(), sizeof own, 1, file);
    fclose(file);
  }
} warps;

void* counted(void* given) {
  const Lane& lane = *(Lane*)given;
  lane.routine(lane.argument);
  const std::lock_guard<std::mutex> held(warps.lock);
  auto& own = warps.times[lane.warp];
  for (int n = 0; n < STRETCHES; ++n) own[n] = std::max(own[n], times_run[n]);
  return nullptr;
}

}  // namespace

extern "C" int __real_pthread_create(pthread_t*, const pthread_attr_t*, void* (*)(void*), void*);

extern "C" int __wrap_pthread_create(pthread_t* handle, const pthread_attr_t* how, void* (*routine)(void*), void* with) {
  static int created = 0;
  return __real_pthread_create(handle, how, counted, new Lane{routine, with, created++ / 32});
}
