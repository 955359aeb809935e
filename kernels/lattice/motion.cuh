// The passes that carry values from one stop to the one before: diffusion and drift.

// A symmetric filter along one direction, whose variance is the pass's data. Seven weights match the normal moments,
// and more are a sampled Gaussian.
template <class Real>
HOC_APART void prepare_filter(Team& team, const PassNodes<Real>& nodes) {
  const int reach = (int)nodes.pass.size;
  const double v = *nodes.numbers(nodes.pass.data);
  double* const exact = nodes.scratch + reach + 1;
  team.each(1, [&](int) {
    exact[3] = (15 * v * v * v - 15 * v * v + 4 * v) / 720;
    exact[2] = (3 * v * v - v) / 24 - 6 * exact[3];
    exact[1] = v / 2 - 4 * exact[2] - 9 * exact[3];
    double total = 1, middle = 1;
    HOC_ROLLED
    for (int k = 1; k <= reach && reach > 3; ++k) exact[k] = exp(-k * k / (2 * v)), total += 2 * exact[k];
    // The same weights come back at every step, so they must add up to one even when they are rounded.
    const double unit = sizeof(Real) < sizeof(double) ? 1 << 24 : 1ll << 52;
    HOC_ROLLED
    for (int k = 1; k <= reach; ++k) {
      const double weight = floor(exact[k] / total * unit + 0.5) / unit;
      ((Real*)nodes.scratch)[k] = (Real)weight, middle -= 2 * weight;
    }
    *(Real*)nodes.scratch = (Real)middle;
  });
  team.sync();
}

// `Reach` is known for the usual short filter, and else 0.
template <class Real, int Reach>
HOC_APART void filter(Team& team, const PassNodes<Real>& nodes, int first, int end) {
  const int reach = Reach ? Reach : (int)nodes.pass.size;
  const int stride = (int)nodes.pass.stride;
  const Real *weights = (const Real*)nodes.scratch, *source = nodes.grid(nodes.pass.source);
  // A GPU has no registers to spare for them.
  const Real kept[4] = {weights[0], weights[1], weights[2], weights[3]};
  const Real* nearest = PassNodes<Real>::LANES > 1 ? kept : weights;
  Real* const to = nodes.grid(nodes.pass.to);
  nodes.each_span(team, first, end, [&](LatticeNodes at) HOC_LAMBDA {
    const Real* here = source + at.address();
    const auto away = [&](int k) HOC_LAMBDA { return Span<Real>::at(here + k * stride); };
    const auto pair = [&](int k) HOC_LAMBDA { return away(-k) + away(k); };
    auto sum = pair(3) * nearest[3];
    HOC_ROLLED
    for (int k = 4; k <= reach; ++k) sum = sum + pair(k) * weights[k];
    sum = (sum + pair(2) * nearest[2]) + (pair(1) * nearest[1] + away(0) * nearest[0]);
    sum.store_at(to + at.address());
  });
}

// A move gives each node the value at another place along one axis; its data is how many cells away that is. As a
// matrix it has `size` diagonals, from `nearest` on.
template <class Real>
struct Diagonals {
  int *from, *to;  // the diagonals that each cell needs; along axis 0, each Span that starts at it
  Real* weights;

  HOC Diagonals(const PassNodes<Real>& nodes)
      : from((int*)nodes.scratch), to(from + nodes.pitch()), weights((Real*)(nodes.scratch + nodes.pitch())) {}
};

// The weight of one of the nodes 0 to 7 in the interpolant at 3 + t.
HOC double lagrange_weight(int tap, double t) {
  double weight = 0;
  HOC_UNROLL
  for (int power = LATTICE_TAPS - 1; power >= 0; --power) weight = weight * t + LAGRANGE[power * LATTICE_TAPS + tap];
  return weight;
}

// The transposed move carries chances forward in time.
template <class Real>
HOC_APART void prepare_move(Team& team, const PassNodes<Real>& nodes, bool transposed) {
  const Diagonals<Real> matrix(nodes);
  const int pitch = nodes.pitch(), count = (int)nodes.pass.size, nearest = (int)nodes.pass.nearest;
  const double* shifts = nodes.numbers(nodes.pass.data);
  team.each(count * pitch + STRIP, [&](int i) { matrix.weights[i] = 0; });
  team.sync();
  team.each(pitch, [&](int cell) {
    const double whole = floor(shifts[cell]), t = shifts[cell] - whole;
    HOC_UNROLL
    for (int tap = 0; tap < LATTICE_TAPS; ++tap) {
      const int distance = (int)whole + tap - (LATTICE_TAPS / 2 - 1), own = transposed ? cell + distance : cell;
      if (own >= 0 && own < pitch)
        matrix.weights[((transposed ? -distance : distance) - nearest) * pitch + own] = (Real)lagrange_weight(tap, t);
    }
  });
  team.sync();
  team.each(pitch, [&](int cell) {
    const auto is_used = [&](int diagonal) {
      const Real* own = matrix.weights + diagonal * pitch + cell;
      return nodes.pass.axis ? *own != 0 : !Span<Real>::at(own).is_zero();
    };
    int from = 0, to = count;
    while (from < to && !is_used(from)) ++from;
    while (from < to && !is_used(to - 1)) --to;
    matrix.from[cell] = from, matrix.to[cell] = to;
  });
  team.sync();
}

// Along axis 0 each lane has its own weights.
template <class Real, bool AlongStrips>
HOC_APART void move(Team& team, const PassNodes<Real>& nodes, int first, int end) {
  const Diagonals<Real> matrix(nodes);
  const int axis = AlongStrips ? 0 : (int)nodes.pass.axis;
  const long pitch = nodes.pitch(), stride = AlongStrips ? 1 : (long)nodes.pass.stride;
  const Real* source = nodes.grid(nodes.pass.source) + (long)nodes.pass.nearest * stride;
  Real* const to = nodes.grid(nodes.pass.to);
  nodes.each_span(team, first, end, [&](LatticeNodes at) HOC_LAMBDA {
    const int place = at.place(axis), from = matrix.from[place], count = matrix.to[place] - from;
    const Real *weights = matrix.weights + from * pitch + place, *taps = source + at.address() + from * stride;
    const auto tap = [&](int k) HOC_LAMBDA {
      if constexpr (AlongStrips) return Span<Real>::at(taps + k) * Span<Real>::at(weights + k * pitch);
      return Span<Real>::at(taps + k * stride) * weights[k * pitch];
    };
    Span<Real> even = {}, odd = {};
    int k = 0;
    if (count >= LATTICE_TAPS) {
      HOC_UNROLL
      for (; k < LATTICE_TAPS; k += 2) even = even + tap(k), odd = odd + tap(k + 1);
    }
    HOC_ROLLED
    for (; k < count; ++k) odd = odd + tap(k);
    (even + odd).store_at(to + at.address());
  });
}

// Between a grid and the tape, which is packed and in single precision.
template <class Real>
HOC_APART void copy(Team& team, const PassNodes<Real>& nodes, int first, int end, bool to_tape) {
  float* const tape = (float*)nodes.march.work + (long long)(to_tape ? nodes.pass.to : nodes.pass.source);
  Real* const grid = nodes.grid(to_tape ? nodes.pass.source : nodes.pass.to);
  nodes.each(team, first, end, [&](LatticeNodes at) HOC_LAMBDA {
    if (to_tape) return store_single(tape + at.packed, load(grid + at.address()));
    store_from_single(grid + at.address(), tape + at.packed);
  });
}
