// A team on the CPU: one thread, whose vector lanes stand in for a warp.
// team_device.cuh says what each member does.

#define HOC inline __attribute__((always_inline))
// Compiled on its own, so that its loops have the registers to themselves.
#define HOC_APART inline __attribute__((noinline))
// The same, with all that it calls inlined into it.
#define HOC_WHOLE inline __attribute__((noinline, flatten))
#define HOC_LEAN HOC
#define HOC_LAMBDA __attribute__((always_inline))
#define HOC_CONSTANT constexpr
#define HOC_TABLE constexpr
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

typedef double Pack __attribute__((vector_size(8 * HOC_WIDTH)));
// For load and store only: a template would drop the looser alignment.
typedef double Unaligned __attribute__((vector_size(8 * HOC_WIDTH), aligned(8)));
typedef long long Bits __attribute__((vector_size(8 * HOC_WIDTH)));
constexpr int PACK = HOC_WIDTH;
// As many rows as the vector registers can carry through a step together.
constexpr int BAND = HOC_WIDTH == 8 ? 4 : 2;
constexpr int SECOND_FRAME_ASSETS = 3;
HOC Pack load(const double* from) { return *(const Unaligned*)from; }
HOC void store(double* to, Pack value) { *(Unaligned*)to = value; }

typedef int Indices __attribute__((vector_size(4 * HOC_WIDTH)));
typedef unsigned short Marks __attribute__((vector_size(2 * HOC_WIDTH)));
HOC void store_marks(unsigned short* to, Pack value) {
  *(Marks*)to = __builtin_convertvector(__builtin_convertvector(value, Indices), Marks);
}
HOC void mark_positive(unsigned short* to, Pack value) {
#if HOC_WIDTH == 4
  // Quicker than a conversion.
  static constexpr auto PATTERNS = [] {
    std::array<Marks, 16> patterns{};
    for (int set = 0; set < 16; ++set) patterns[set] = (Marks)((set * 0x200040008001ull & 0x1000100010001ull) * 0xffff);
    return patterns;
  }();
  *(Marks*)to = PATTERNS[_mm256_movemask_pd((Pack)(value > Pack{}))];
#else
  *(Marks*)to = __builtin_convertvector(value > Pack{}, Marks);
#endif
}
HOC bool any_mark(const unsigned short* from) {
  constexpr Marks NONE = {};
  return memcmp(from, &NONE, sizeof NONE);
}
HOC Pack load_marks(const unsigned short* from) {
#if HOC_WIDTH == 4
  return _mm256_cvtepi32_pd(_mm_cvtepu16_epi32(_mm_loadl_epi64((const __m128i*)from)));
#else
  return __builtin_convertvector(__builtin_convertvector(*(const Marks*)from, Indices), Pack);
#endif
}

HOC Pack lane_numbers() { return Pack{HOC_LANES_FROM(0)}; }

HOC double lane_sum(Pack value) {
  double sum = 0;
  for (int lane = 0; lane < PACK; ++lane) sum += value[lane];
  return sum;
}

// Plain loads: on many processors the gather instruction is several times slower.
HOC Pack gather(const double* table, Pack index) {
  const Indices at = __builtin_convertvector(index, Indices);
  Pack result = {};
  HOC_UNROLL
  for (int lane = 0; lane < PACK; ++lane) result[lane] = table[at[lane]];
  return result;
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

HOC bool all_lanes_have_minus(Pack value) {
#if defined(__AVX512F__)
  return __builtin_expect(_mm512_movepi64_mask((__m512i)value) == 0xff, 1);
#elif defined(__AVX2__)
  return __builtin_expect(_mm256_movemask_pd(value) == 0xf, 1);
#else
  return (((Bits)value)[0] & ((Bits)value)[1]) < 0;
#endif
}

HOC bool any_lane_has_no_minus(Pack a, Pack b) { return !all_lanes_have_minus((Pack)((Bits)a | (Bits)b)); }

HOC bool any_lane_is_not_zero(Pack value) {
#if defined(__AVX512F__)
  return _mm512_cmp_pd_mask(value, Pack{}, _CMP_NEQ_UQ);
#elif defined(__AVX2__)
  return _mm256_movemask_pd(_mm256_cmp_pd(value, Pack{}, _CMP_NEQ_UQ));
#else
  return value[0] != 0 || value[1] != 0;
#endif
}

HOC Pack root_of(Pack value) {
  for (int lane = 0; lane < PACK; ++lane) value[lane] = sqrt(value[lane]);
  return value;
}

// The lattice march also keeps grids in single precision.
typedef float Singles __attribute__((vector_size(8 * HOC_WIDTH)));
typedef float UnalignedSingles __attribute__((vector_size(8 * HOC_WIDTH), aligned(4)));
typedef float HalfSingles __attribute__((vector_size(4 * HOC_WIDTH), aligned(4)));
HOC Singles load(const float* from) { return *(const UnalignedSingles*)from; }
HOC void store(float* to, Singles value) { *(UnalignedSingles*)to = value; }
// A Pack, to and from either precision.
HOC Pack load_widened(const double* from) { return load(from); }
HOC Pack load_widened(const float* from) { return __builtin_convertvector(*(const HalfSingles*)from, Pack); }
HOC void store_rounded(double* to, Pack value) { store(to, value); }
HOC void store_rounded(float* to, Pack value) { *(HalfSingles*)to = __builtin_convertvector(value, HalfSingles); }
// A pack of either precision, to and from single precision.
HOC void store_single(float* to, Pack value) { store_rounded(to, value); }
HOC void store_single(float* to, Singles value) { store(to, value); }
HOC void store_from_single(double* to, const float* from) { store(to, load_widened(from)); }
HOC void store_from_single(float* to, const float* from) { store(to, load(from)); }

HOC Singles root_of(Singles value) {
  for (int lane = 0; lane < 2 * PACK; ++lane) value[lane] = sqrtf(value[lane]);
  return value;
}

template <class Comparison>
HOC bool any_lane(Comparison holds) {
#if defined(__AVX512F__)
  return _mm512_test_epi64_mask((__m512i)holds, (__m512i)holds);
#elif defined(__AVX2__)
  return !_mm256_testz_si256((__m256i)holds, (__m256i)holds);
#else
  return ((Bits)holds)[0] | ((Bits)holds)[1];
#endif
}

HOC Pack widened_half(Singles value, int half) { return load_widened((const float*)&value + half * PACK); }
// Halves are added first, as that takes fewer steps than lane_sum(Pack) does.
HOC double lane_sum(Singles value) {
  HOC_UNROLL
  for (int width = PACK; width > 0; width /= 2) {
    HOC_UNROLL
    for (int lane = 0; lane < width; ++lane) value[lane] += value[lane + width];
  }
  return value[0];
}
HOC void add_each_lane(double* to, Pack value) { store(to, load(to) + value); }
HOC void add_each_lane(double* to, Singles value) {
  add_each_lane(to, widened_half(value, 0)), add_each_lane(to + PACK, widened_half(value, 1));
}
HOC void add_all_lanes(double* to, double value) { *to += value; }
template <class Values>
HOC void add_all_lanes(double* to, Values value) {
  *to += lane_sum(value);
}

using ::exp;

// Within two units in the last place; saturates near the ends of the range of a double.
HOC Pack exp(Pack x) {
  constexpr double ROUND = 6755399441055744.0 + 1023;  // adding it leaves a biased exponent in the low bits
  x = smaller(Pack{} + 709, larger(Pack{} - 708, x));
  const Pack shifted = x * 1.4426950408889634 + ROUND, twos = shifted - ROUND;
  const Pack r = (x - twos * 0.6931471803691238) - twos * 1.9082149292705877e-10, r2 = r * r, r4 = r2 * r2;
  const Pack low = (1. / 2 + r * (1. / 6)) + r2 * (1. / 24 + r * (1. / 120));
  const Pack middle = (1. / 720 + r * (1. / 5040)) + r2 * (1. / 40320 + r * (1. / 362880));
  const Pack high = (1. / 3628800 + r * (1. / 39916800)) + r2 * (1. / 479001600 + r * (1. / 6227020800));
  return (1 + (r + r2 * (low + r4 * (middle + r4 * high)))) * (Pack)((Bits)shifted << 52);
}

// The lanes of a followed by those of b, starting at lane First.
template <int First>
HOC Pack window(Pack a, Pack b) {
#if defined(__AVX512F__)
  return (Pack)_mm512_maskz_alignr_epi64(0xff, (__m512i)b, (__m512i)a, First);
#elif defined(__clang__)
  return __builtin_shufflevector(a, b, HOC_LANES_FROM(First));
#else
  return __builtin_shuffle(a, b, Bits{HOC_LANES_FROM(First)});
#endif
}

// Of a square of lanes, by swapping blocks of one lane, then of two, and so on.
template <int Block = 1>
HOC void transpose(Pack* rows) {
  HOC_UNROLL
  for (int r = 0; r < PACK; ++r) {
    if (r & Block) continue;
    const Pack a = rows[r], b = rows[r + Block];
#ifdef __clang__
    for (int lane = 0; lane < PACK; ++lane) {
      rows[r][lane] = lane & Block ? b[lane ^ Block] : a[lane];
      rows[r + Block][lane] = lane & Block ? b[lane] : a[lane ^ Block];
    }
#else
    constexpr Bits LANES{HOC_LANES_FROM(0)};
    const Bits early = LANES + (LANES & Block) / Block * (PACK - Block);
    rows[r] = __builtin_shuffle(a, b, early), rows[r + Block] = __builtin_shuffle(a, b, early + Block);
#endif
  }
  if constexpr (2 * Block < PACK) transpose<2 * Block>(rows);
}

// While one lives, its thread treats subnormals as zero. Values far out of the money decay into them,
// and they cost a hundred times more.
struct FlushSubnormals {
#ifdef __x86_64__
  const unsigned mode = _mm_getcsr();
  FlushSubnormals() { _mm_setcsr(mode | 0x8040); }
  ~FlushSubnormals() { _mm_setcsr(mode); }
#else
  FlushSubnormals() {}
#endif
};

template <int N>
struct Count {
  static constexpr int value = N;
};

template <int Rows>
struct Column {
  Pack to_previous[Rows], own[Rows], to_next[Rows];
};

struct Team {
  static constexpr int rank = 0, size = 1;
  const int* cancel;

  HOC void sync() {}
  HOC bool any(bool yes) { return yes; }
  HOC bool cancelled() const { return __atomic_load_n(cancel, __ATOMIC_RELAXED); }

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
  template <int D, int Band, class Body>
  HOC void sweeps(int steps, int points, Body body) {
    const auto run = [&](int step, int first, int end, int l) HOC_LAMBDA {
      for (int j = first; j < end;)
        if (D > 1 && Band > 1 && j > 0 && j + Band <= end && j + Band < points)
          body(step, j, l, Count<Band>{}), j += Band;
        else
          body(step, j++, l, Count<1>{});
    };
    const int slices = D > 1 ? points : 1, stride = D == 2 ? Band : 1;
    for (int front = 0; front < slices + steps - 1; front += stride)
      for (int step = 0; step < steps; ++step) {
        const int first = std::max(front - step, 0), end = std::min(front - step + stride, slices);
        if (first < end) run(step, D > 2 ? 0 : first, D > 2 ? points : end, D > 2 ? first : 0);
      }
  }

  template <class Body>
  HOC void along(int first, int last, Body body) const {
#ifndef __clang__
#pragma GCC ivdep
#endif
    for (int i = first; i < last; ++i) body(i);
  }

  template <int Lanes = PACK, class Body>
  HOC void packs(int count, Body body) const {
    for (int i = 0; i < count; i += Lanes) body(i);
  }

  // The tests come first, as a branch on each would often be mispredicted.
  template <class Test, class Body>
  HOC bool packs_where(int count, Test test, Body body) const {
    bool any = false;
    for (long first = 0; first < count; first += 64 * PACK) {
      unsigned long long passed = 0;
      for (long i = (std::min<long>(count, first + 64 * PACK) - 1) / PACK * PACK; i >= first; i -= PACK)
        passed = 2 * passed + test(i);
      for (any |= passed != 0; passed; passed &= passed - 1) body(first + __builtin_ctzll(passed) * PACK);
    }
    return any;
  }

  template <class Emit>
  HOC void spans(const double* row, int first, int last, Emit emit) const {
    long i = first / PACK * PACK;
#if HOC_WIDTH == 4
    // What lies ahead of one Pack lies behind the next, and shifts are quicker than unaligned loads.
    Pack here = load(row + i), behind[3] = {load(row + i - 1), load(row + i - 2), load(row + i - 3)};
    for (; i <= last; i += PACK) {
      const Pack next = load(row + i + PACK), two = window<2>(here, next);
      const Pack one = _mm256_shuffle_pd(here, two, 5), three = _mm256_shuffle_pd(two, next, 5);
      const Pack span[3] = {one - behind[0], two - behind[1], three - behind[2]};
      emit(i, span);
      here = next, behind[0] = three, behind[1] = two, behind[2] = one;
    }
#else
    for (; i <= last; i += PACK) {
      const auto across = [&](int k) HOC_LAMBDA { return load(row + i + k) - load(row + i - k); };
      const Pack span[3] = {across(1), across(2), across(3)};
      emit(i, span);
    }
#endif
  }

  // Each column is computed once and shifted in registers. Runs on into the row's padding.
  template <int Rows, class Value, class Emit>
  HOC void neighbours(int count, Value value, Emit emit) const {
    Column<Rows> here = value(0);
    Pack left[Rows], sides[Rows];
    HOC_UNROLL
    for (int r = 0; r < Rows; ++r) left[r] = window<PACK - 1>(Pack{}, here.to_next[r]);
    const auto advance = [&](long i, const Column<Rows>& from, const Column<Rows>& next, bool end) HOC_LAMBDA {
      HOC_UNROLL
      for (int r = 0; r < Rows; ++r) {
        sides[r] = left[r] + window<1>(from.to_previous[r], next.to_previous[r]);
        left[r] = window<PACK - 1>(from.to_next[r], next.to_next[r]);
      }
      emit(i, sides, from.own, end);
    };
    const auto step = [&](long i, bool end) HOC_LAMBDA {
      const Column<Rows> next = value(i + PACK);
      advance(i, here, next, end);
      here = next;
    };
    const long last = (count - 1) / PACK * PACK;
    if (last > 0) step(0, true);
    long i = PACK;
    // Two at a time, so that no register has to be copied.
    for (; i + PACK < last; i += 2 * PACK) step(i, false), step(i + PACK, false);
    if (i < last) step(i, false);
    advance(last, here, Column<Rows>{}, true);
  }

  template <class Value, class Emit>
  HOC void whole_row(int count, Value value, Emit emit) const {
    neighbours<1>(count, value, emit);
  }
};
