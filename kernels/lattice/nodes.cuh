// What every pass of the lattice march works with. gpu_hoc/scheme/lattice.py is the twin of this folder.
//
// A pass has up to three parts. It prepares its scratch; it runs over its lines, any few at a time; and it finishes by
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

// Nodes in a row along axis 0. There are a whole number of packs of them.
struct LatticeLine {
  const int* record;

  HOC int address() const { return record[0]; }
  HOC int length() const { return record[1]; }
  // Its address where the lines follow each other with no gap.
  HOC int packed() const { return record[2]; }
  // The first node's place in the tables of an axis.
  HOC int place(int axis) const { return record[3 + axis]; }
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

// A pass over grids of `Real`.
template <class Real>
struct PassNodes {
  typedef decltype(load((const Real*)nullptr)) Values;
  static constexpr int LANES = sizeof(Values) / sizeof(Real);

  const Lattice& march;
  const Pass& pass;
  double* scratch;

  HOC int assets() const { return (int)march.shape().assets; }
  HOC int pitch() const { return (int)march.shape().pitch; }
  HOC Real* grid(double offset) const { return (Real*)march.work + (long long)offset; }
  HOC const double* numbers(double place) const { return march.table + (long long)place; }
  HOC double* slopes(double place) const { return march.out + (long long)(march.shape().reads + place); }

  template <class Body>
  HOC void each_line(const Team& team, int first, int end, Body body) const {
    const int width = 3 + assets(), *lines = march.whole_numbers(pass.lines) + first * width;
    team.rows(end - first, 1, [&](int j, int) HOC_LAMBDA { body(LatticeLine{lines + j * width}); });
  }

  template <class Body>
  static HOC void packs(const Team& team, LatticeLine line, Body body) {
    team.packs<LANES>(line.length(), body);
  }
};
