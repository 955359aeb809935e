// The values that one thread takes at a time in the lattice's busiest passes: on a CPU a whole strip, however many
// vectors that makes, so that they share their addresses and their branches; on a GPU one node.

template <class Real>
struct Span {
  typedef decltype(load((const Real*)nullptr)) Values;
  static constexpr int LANES = sizeof(Values) / sizeof(Real);
  static constexpr int NODES = LANES > 1 ? STRIP : 1;

  Values parts[NODES / LANES];

  // Whose parts are make(0), make(1) and so on.
  template <class Make>
  static HOC Span of(Make make) {
    Span span;
    HOC_UNROLL
    for (int part = 0; part < NODES / LANES; ++part) span.parts[part] = make(part);
    return span;
  }

  static HOC Span at(const Real* from) {
    return of([&](int part) HOC_LAMBDA { return load(from + part * LANES); });
  }

  HOC void store_at(Real* to) const {
    HOC_UNROLL
    for (int part = 0; part < NODES / LANES; ++part) store(to + part * LANES, parts[part]);
  }

  HOC bool is_zero() const {
    bool found = true;
    HOC_UNROLL
    for (int part = 0; part < NODES / LANES; ++part) found &= !any_lane(parts[part] != Real(0));
    return found;
  }

  HOC Span operator+(const Span& other) const {
    return of([&](int part) HOC_LAMBDA { return parts[part] + other.parts[part]; });
  }

  HOC Span operator*(const Span& other) const {
    return of([&](int part) HOC_LAMBDA { return parts[part] * other.parts[part]; });
  }

  HOC Span operator*(Real factor) const {
    return of([&](int part) HOC_LAMBDA { return parts[part] * factor; });
  }
};
