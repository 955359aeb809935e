// A team on the CPU: one thread, whose vector lanes stand in for a warp.
// team_device.cuh says what each member does.

#define HOC inline __attribute__((always_inline))
// Compiled on its own, so that its loops have the registers to themselves.
#define HOC_APART inline __attribute__((noinline))
#define HOC_CONSTANT constexpr
#define HOC_ROLLED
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
constexpr int PACK = HOC_WIDTH;
HOC Pack load(const double* from) { return *(const Pack*)from; }
HOC void store(double* to, Pack value) { *(Pack*)to = value; }

template <class Value>
HOC Pack by_lane(Value value) {
  Pack result = {};
  for (int lane = 0; lane < PACK; ++lane) result[lane] = value(lane);
  return result;
}

HOC double lane_sum(Pack value) {
  double sum = 0;
  for (int lane = 0; lane < PACK; ++lane) sum += value[lane];
  return sum;
}

HOC Pack gather(const double* table, Pack index) {
#if defined(__AVX512F__)
  return _mm512_mask_i64gather_pd(Pack{}, 0xff, _mm512_cvttpd_epi64(index), table, 8);
#else
  return by_lane([&](int lane) { return table[(int)index[lane]]; });
#endif
}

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
#if defined(__AVX512F__)
  return (Pack)_mm512_maskz_alignr_epi64(0xff, (__m512i)b, (__m512i)a, First);
#elif defined(__clang__)
  return __builtin_shufflevector(a, b, HOC_LANES_FROM(First));
#else
  typedef long long Lanes __attribute__((vector_size(8 * HOC_WIDTH)));
  return __builtin_shuffle(a, b, Lanes{HOC_LANES_FROM(First)});
#endif
}

struct Column {
  Pack to_previous, own, to_next;
};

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

  // Each step trails the one before by a row, or a plane, so all of them work within the cache.
  template <class Body>
  HOC void sweeps(int steps, int across, int deep, Body body) {
    const int slices = deep > 1 ? deep : across, width = deep > 1 ? across : 1;
    for (int front = 0; front < slices + steps - 1; ++front)
      for (int step = front < slices ? 0 : front - slices + 1; step < steps && step <= front; ++step)
        for (int j = 0; j < width; ++j) body(step, deep > 1 ? j : front - step, deep > 1 ? front - step : 0);
  }

  template <class Body>
  HOC void along(int first, int last, Body body) const {
#ifndef __clang__
#pragma GCC ivdep
#endif
    for (int i = first; i < last; ++i) body(i);
  }

  // Each column is computed once and shifted in registers. Runs on into the row's padding.
  template <class Value, class Emit>
  HOC void neighbours(int count, Value value, Emit emit) const {
    Column here = value(0);
    Pack before = here.to_next;
    const auto advance = [&](long i, const Column& next, bool end) __attribute__((always_inline)) {
      emit(i, window<PACK - 1>(before, here.to_next) + window<1>(here.to_previous, next.to_previous), here.own, end);
      before = here.to_next;
      here = next;
    };
    const long last = (count - 1) / PACK * PACK;
    if (last > 0) advance(0, value(PACK), true);
#pragma GCC unroll 2
    for (long i = PACK; i < last; i += PACK) advance(i, value(i + PACK), false);
    advance(last, here, true);
  }
};
