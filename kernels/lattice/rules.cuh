// The passes that apply a date's rules.

// A sum of terms, each a factor times a function of each axis, and perhaps two grids. A term's record in the table has
// the factor, and for each axis the places between which it counts and the table that it is multiplied by.
template <class Real>
struct LatticeTerm {
  const PassNodes<Real>& nodes;
  int number;

  // 0 for its record, and 1 and 2 for its grids, which are negative if it has none.
  HOC int operand(int which) const { return nodes.march.whole_numbers(nodes.pass.data)[3 * number + which]; }
  HOC const double* record() const { return nodes.numbers(operand(0)); }
  HOC int first_cell(int axis) const { return (number * nodes.assets() + axis) * nodes.pitch(); }
  HOC Real* function(int axis) const { return (Real*)nodes.scratch + first_cell(axis); }
};

// For a sum itself, the function of axis 0 takes in the factor.
template <class Real>
HOC_APART void prepare_sum(Team& team, const PassNodes<Real>& nodes) {
  team.rows(nodes.assets(), (int)nodes.pass.size, [&](int axis, int number) {
    const LatticeTerm<Real> term{nodes, number};
    const double* own = term.record() + 1 + 3 * axis;
    const double low = own[0], high = own[1], *table = own[2] < 0 ? nullptr : nodes.numbers(own[2]);
    const double factor = axis == 0 && nodes.pass.kind == PassKind::SUM ? *term.record() : 1;
    Real* const function = term.function(axis);
    team.packs(nodes.pitch(), [&](int i) {
      const Pack cells = lane_numbers() + (double)i;
      const Pack within = factor * (cardinal_step<double>(cells - low) - cardinal_step<double>(cells - high));
      store_rounded(function + i, table ? within * load(table + i) : within);
    });
  });
  team.sync();
}

template <class Real, int Assets>
HOC_APART void sum(Team& team, const PassNodes<Real>& nodes, int first, int end) {
  const int pitch = nodes.pitch(), *operands = nodes.march.whole_numbers(nodes.pass.data);
  const int* const last = operands + 3 * (int)nodes.pass.size;
  const Real *functions = (const Real*)nodes.scratch, *grids = nodes.grid(0);
  Real* const to = nodes.grid(nodes.pass.to);
  nodes.each_span(team, first, end, [&](LatticeNodes at) HOC_LAMBDA {
    int cells[Assets];
    HOC_UNROLL
    for (int axis = 0; axis < Assets; ++axis) cells[axis] = axis * pitch + at.place(axis);
    const Real *own = functions, *here = grids + at.address();
    Span<Real> total = {};
    HOC_ROLLED
    for (const int* term = operands; term < last; term += 3, own += Assets * pitch) {
      Real across = 1;
      HOC_UNROLL
      for (int axis = 1; axis < Assets; ++axis) across *= own[cells[axis]];
      auto value = Span<Real>::at(own + cells[0]) * across;
      if (term[1] >= 0) value = value * Span<Real>::at(here + term[1]);
      if (term[2] >= 0) value = value * Span<Real>::at(here + term[2]);
      total = total + value;
    }
    total.store_at(to + at.address());
  });
}

// One over the change of a quantity across a cell, from its square. It is finite even where nothing changes.
// The change is that along the steepest axis. There the step is smoothed as a level is, so its place among the nodes
// hardly matters, whatever its slant.
template <class Real, class Values>
HOC Values steepness(Values squared) {
  return Real(1) / root_of(squared + Real(sizeof(Real) < sizeof(double) ? 1e-36 : 1e-300));
}

// A plane's data is a function of each axis, and then the squares of their changes over a cell. Calls
// body(nodes, u, steepness) for each Pack, where u is the functions' sum, in cells.
template <class Real, class Body>
HOC void across_a_plane(Team& team, const PassNodes<Real>& nodes, int first, int end, Body body) {
  const int assets = nodes.assets(), pitch = nodes.pitch();
  const double *values = nodes.numbers(nodes.pass.data), *squares = values + assets * pitch;
  nodes.template each<PACK>(team, first, end, [&](LatticeNodes at) HOC_LAMBDA {
    double value = 0, squared = 0;
    HOC_ROLLED
    for (int axis = 1; axis < assets; ++axis) {
      value += values[axis * pitch + at.place(axis)];
      squared = max_of(squared, squares[axis * pitch + at.place(axis)]);
    }
    const Pack steep = steepness<double>(larger(Pack{} + squared, load(squares + at.place(0))));
    body(at, (value + load(values + at.place(0))) * steep, steep);
  });
}

// The mask of where that sum is positive.
template <class Real>
HOC_APART void plane(Team& team, const PassNodes<Real>& nodes, int first, int end) {
  Real* const to = nodes.grid(nodes.pass.to);
  across_a_plane(team, nodes, first, end, [&](LatticeNodes at, Pack u, Pack) HOC_LAMBDA {
    store_rounded(to + at.address(), cardinal_step<double>(u));
  });
}

// The mask of where a grid is positive; as a ramp, times that grid. The data has the square of the width of its
// smoothing, in cells, and then each axis's stride.
template <class Real, int Assets>
HOC_APART void where_positive(Team& team, const PassNodes<Real>& nodes, int first, int end, bool as_ramp) {
  typedef typename PassNodes<Real>::Values Values;
  const double* data = nodes.numbers(nodes.pass.data);
  int strides[Assets];
  HOC_UNROLL
  for (int axis = 0; axis < Assets; ++axis) strides[axis] = (int)data[1 + axis];
  const Real *source = nodes.grid(nodes.pass.source), squared_width = (Real)(data[0] / 4);
  Real* const to = nodes.grid(nodes.pass.to);
  nodes.each(team, first, end, [&](LatticeNodes at) HOC_LAMBDA {
    const Real* here = source + at.address();
    const Values gain = load(here), zero = {};
    Values squared = zero, step = gain > zero ? zero + Real(1) : zero;
    HOC_ROLLED
    for (int axis = 0; axis < Assets; ++axis) {
      const Values change = load(here + strides[axis]) - load(here - strides[axis]);
      squared = change * change > squared ? change * change : squared;
    }
    squared *= squared_width;
    if (any_lane(gain * gain <= Real(LATTICE_TAPS * LATTICE_TAPS / 4) * squared))
      step = cardinal_step<Real>(gain * steepness<Real>(squared));
    store(to + at.address(), as_ramp ? step * gain : step);
  });
}
