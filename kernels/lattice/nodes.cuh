// What every pass of the lattice march works with. gpu_hoc/scheme/lattice.py is the twin of this folder.
//
// A pass has up to three parts. It prepares its scratch; it runs over its strips, any few at a time; and it finishes by
// adding what it has summed to the march's results.

// The integral of the eight-point cardinal function up to u: a unit step, as a grid of unit cells should see it.
// With `Slope`, that function itself. `Values` is a number or a pack of them.
template <class Real, bool Slope = false, class Values>
HOC Values cardinal_step(Values u) {
  constexpr int HALF = LATTICE_TAPS / 2;
  const Values zero = {}, distance = u < zero ? -u : u;
  Values found = zero + Real(Slope ? 0 : 0.5);
  if (any_lane(distance < Real(HALF))) {
    HOC_UNROLL
    for (int cell = HALF - 1; cell >= 0; --cell) {
      Values sum = zero;
      HOC_UNROLL
      for (int power = LATTICE_TAPS; power >= (int)Slope; --power)
        sum = sum * (distance - Real(cell)) +
              Real((Slope ? power : 1) * CARDINAL_STEP[cell * (LATTICE_TAPS + 1) + power]);
      found = distance < Real(cell + 1) ? sum : found;
    }
  }
  return Slope ? found : Real(0.5) + (u > zero ? found : -found);
}

// As many nodes as a vector or a Span holds, in a row along axis 0. On a GPU it is one node.
struct LatticeNodes {
  const int* strip;  // its address, which its places follow at every `apart`
  int apart;
  int within;  // the strip
  int packed;  // their address where the pass's strips follow each other with no gap

  HOC int address() const { return *strip + within; }
  // The first one's place in the tables of an axis.
  HOC int place(int axis) const { return strip[(axis + 1) * (long long)apart] + (axis ? 0 : within); }
};

// One march. Its code is its shape, its passes, and the whole numbers that those refer to.
struct Lattice {
  const double* code;
  const double* table;
  double* work;  // all zeros at first, like the next
  double* out;   // the values that are read, and then any slopes in the table's entries

  HOC const LatticeShape& shape() const { return *(const LatticeShape*)code; }
  HOC const Pass& pass(int number) const { return ((const Pass*)(&shape() + 1))[number]; }
  HOC const int* whole_numbers(double place) const { return (const int*)&pass((int)shape().passes) + (int)place; }
};

// The table of one of `count` marches that share their code. Each entry is the shared one, plus multiples of the
// march's own values. `variation` has each multiple's row, or -1, and its scale; and then the rows of values.
HOC void write_own_table(Team& team, double* own, const double* table, const double* variation, int size, int march,
                         int count) {
  const double* values = variation + 2ll * LATTICE_MULTIPLES * size + march;
  team.each(size, [&](int i) {
    double entry = table[i];
    HOC_UNROLL
    for (int n = 0; n < LATTICE_MULTIPLES; ++n) {
      const double* multiple = variation + 2 * ((long long)LATTICE_MULTIPLES * i + n);
      if (multiple[0] >= 0) entry += multiple[1] * values[(long long)multiple[0] * count];
    }
    own[i] = entry;
  });
  team.sync();
}

// A pass over grids of `Real`.
template <class Real>
struct PassNodes {
  typedef typename Span<Real>::Values Values;
  static constexpr int LANES = Span<Real>::LANES;

  const Lattice& march;
  const Pass& pass;
  double* scratch;

  HOC int assets() const { return (int)march.shape().assets; }
  HOC int pitch() const { return (int)march.shape().pitch; }
  HOC Real* grid(double offset) const { return (Real*)march.work + (long long)offset; }
  HOC const double* numbers(double place) const { return march.table + (long long)place; }
  HOC double* slopes(double place) const { return march.out + (long long)(march.shape().reads + place); }

  // Calls body(nodes) to cover those of the pass's strips. One loop serves, so a CPU has no branch to mispredict.
  template <int Lanes = LANES, class Body>
  HOC void each(const Team& team, int first, int end, Body body) const {
    constexpr unsigned PARTS = STRIP / Lanes;
    const int *strips = march.whole_numbers(pass.first_strip) + first, apart = (int)march.shape().strips;
    team.each((end - first) * PARTS, [&](unsigned part) HOC_LAMBDA {
      const int within = part % PARTS * Lanes, packed = first * STRIP + part * Lanes;
      body(LatticeNodes{strips + part / PARTS, apart, within, packed});
    });
  }

  template <class Body>
  HOC void each_span(const Team& team, int first, int end, Body body) const {
    each<Span<Real>::NODES>(team, first, end, body);
  }

  // Calls body(count), with the number of assets as a constant.
  template <int Assets = 1, class Body>
  HOC void with_assets(Body body) const {
    if (assets() == Assets) return body(Count<Assets>{});
    if constexpr (Assets < LATTICE_ASSETS) with_assets<Assets + 1>(body);
  }
};
