// A team on the CPU: one thread, whose vector lanes stand in for a warp.
// team_device.cuh says what each member does.

#define HOC inline __attribute__((always_inline))
// Compiled on its own, so that its loops have the registers to themselves.
#define HOC_APART inline __attribute__((noinline))
#define HOC_UNROLL _Pragma("GCC unroll 16")

#if defined(__AVX512F__)
#define HOC_WIDTH 8
#define HOC_LANES_FROM(n) n, n + 1, n + 2, n + 3, n + 4, n + 5, n + 6, n + 7
#elif defined(__AVX2__)
#define HOC_WIDTH 4
#define HOC_LANES_FROM(n) n, n + 1, n + 2, n + 3
#else
#define HOC_WIDTH 2
#define HOC_LANES_FROM(n) n, n + 1
#endif

typedef double Pack __attribute__((vector_size(8 * HOC_WIDTH), aligned(8)));
HOC Pack load(const double* from) { return *(const Pack*)from; }
HOC void store(double* to, Pack value) { *(Pack*)to = value; }

#if defined(__AVX512F__)
HOC Pack larger(Pack a, Pack b) { return _mm512_maskz_max_pd(0xff, a, b); }
HOC Pack smaller(Pack a, Pack b) { return _mm512_maskz_min_pd(0xff, a, b); }
#elif defined(__AVX2__)
HOC Pack larger(Pack a, Pack b) { return _mm256_max_pd(a, b); }
HOC Pack smaller(Pack a, Pack b) { return _mm256_min_pd(a, b); }
#else
HOC Pack larger(Pack a, Pack b) { return a > b ? a : b; }
HOC Pack smaller(Pack a, Pack b) { return a < b ? a : b; }
#endif

// The lanes of a followed by those of b, starting at lane First.
template <int First>
HOC Pack window(Pack a, Pack b) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, HOC_LANES_FROM(First));
#else
  typedef long long Lanes __attribute__((vector_size(8 * HOC_WIDTH)));
  return __builtin_shuffle(a, b, Lanes{HOC_LANES_FROM(First)});
#endif
}

struct Team {
  static constexpr int rank = 0, size = 1;
  const volatile int* cancel;

  HOC void sync() {}
  HOC bool any(bool yes) { return yes; }
  HOC bool cancelled() const { return *cancel != 0; }

  template <class Body>
  HOC void each(int count, Body body) const {
    for (int i = 0; i < count; ++i) body(i);
  }

  template <class Body>
  HOC void rows(int across, int deep, Body body) const {
    for (int l = 0; l < deep; ++l)
      for (int j = 0; j < across; ++j) body(j, l);
  }

  template <class Body>
  HOC void along(int first, int last, Body body) const {
#ifndef __clang__
#pragma GCC ivdep
#endif
    for (int i = first; i < last; ++i) body(i);
  }

  // Each value is computed once and shifted in registers. Runs on into the row's padding.
  template <class Value, class Emit>
  HOC void neighbours(int count, Value value, Emit emit) const {
    Pack here = value(0), before = here;
    long i = 0;
    for (; i + HOC_WIDTH < count; i += HOC_WIDTH) {
      const Pack after = value(i + HOC_WIDTH);
      emit(i, window<HOC_WIDTH - 1>(before, here) + window<1>(here, after), here);
      before = here;
      here = after;
    }
    emit(i, window<HOC_WIDTH - 1>(before, here) + window<1>(here, here), here);
  }
};
