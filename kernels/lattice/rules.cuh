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
  HOC const Real* grid(int which, int address) const {
    return operand(which) < 0 ? nullptr : nodes.grid(operand(which)) + address;
  }
  HOC int first_cell(int axis) const { return (number * nodes.assets() + axis) * nodes.pitch(); }
  HOC Real* function(int axis) const { return (Real*)nodes.scratch + first_cell(axis); }

  // The product of its functions of the axes that a line does not run along.
  HOC Real across(LatticeLine line) const {
    Real product = 1;
    HOC_ROLLED
    for (int axis = 1; axis < nodes.assets(); ++axis) product *= function(axis)[line.place(axis)];
    return product;
  }
};

template <class Real>
HOC_APART void prepare_sum(Team& team, const PassNodes<Real>& nodes) {
  team.rows(nodes.assets(), (int)nodes.pass.size, [&](int axis, int number) {
    const LatticeTerm<Real> term{nodes, number};
    const double* own = term.record() + 1 + 3 * axis;
    const double low = own[0], high = own[1], *factor = own[2] < 0 ? nullptr : nodes.numbers(own[2]);
    Real* const function = term.function(axis);
    team.packs(nodes.pitch(), [&](int i) {
      const Pack cells = lane_numbers() + (double)i;
      const Pack within = cardinal_step<double>(cells - low) - cardinal_step<double>(cells - high);
      store_rounded(function + i, factor ? within * load(factor + i) : within);
    });
  });
  team.sync();
}

template <class Real>
HOC_APART void sum(Team& team, const PassNodes<Real>& nodes, int first, int end) {
  typedef typename PassNodes<Real>::Values Values;
  const int terms = (int)nodes.pass.size;
  Real* const to = nodes.grid(nodes.pass.to);
  nodes.each_line(team, first, end, [&](LatticeLine line) HOC_LAMBDA {
    Real* const out = to + line.address();
    bool is_begun = false;
    HOC_ROLLED
    for (int number = 0; number < terms; ++number) {
      const LatticeTerm<Real> term{nodes, number};
      const Real factor = (Real)*term.record() * term.across(line);
      if (factor == 0) continue;
      const Real* along = term.function(0) + line.place(0);
      const Real *one = term.grid(1, line.address()), *other = term.grid(2, line.address());
      nodes.packs(team, line, [&](int i) HOC_LAMBDA {
        Values value = factor * load(along + i);
        if (one) value *= load(one + i);
        if (other) value *= load(other + i);
        store(out + i, is_begun ? load(out + i) + value : value);
      });
      is_begun = true;
    }
    if (!is_begun) nodes.packs(team, line, [&](int i) HOC_LAMBDA { store(out + i, Values{}); });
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
// body(line, i, u, steepness) for each pack, where u is the functions' sum, in cells.
template <class Real, class Body>
HOC void across_a_plane(Team& team, const PassNodes<Real>& nodes, int first, int end, Body body) {
  const int assets = nodes.assets(), pitch = nodes.pitch();
  const double *values = nodes.numbers(nodes.pass.data), *squares = values + assets * pitch;
  nodes.each_line(team, first, end, [&](LatticeLine line) HOC_LAMBDA {
    double value = 0, squared = 0;
    HOC_ROLLED
    for (int axis = 1; axis < assets; ++axis) {
      value += values[axis * pitch + line.place(axis)];
      squared = max_of(squared, squares[axis * pitch + line.place(axis)]);
    }
    team.packs(line.length(), [&](int i) HOC_LAMBDA {
      const Pack steep = steepness<double>(larger(Pack{} + squared, load(squares + line.place(0) + i)));
      body(line, i, (value + load(values + line.place(0) + i)) * steep, steep);
    });
  });
}

// The mask of where that sum is positive.
template <class Real>
HOC_APART void plane(Team& team, const PassNodes<Real>& nodes, int first, int end) {
  Real* const to = nodes.grid(nodes.pass.to);
  across_a_plane(team, nodes, first, end, [&](LatticeLine line, int i, Pack u, Pack) HOC_LAMBDA {
    store_rounded(to + line.address() + i, cardinal_step<double>(u));
  });
}

// The mask of where a grid is positive; as a ramp, times that grid. The data has the square of the width of its
// smoothing, in cells, and then each axis's stride.
template <class Real>
HOC_APART void where_positive(Team& team, const PassNodes<Real>& nodes, int first, int end, bool as_ramp) {
  const double* data = nodes.numbers(nodes.pass.data);
  const int assets = nodes.assets();
  const Real *source = nodes.grid(nodes.pass.source), squared_width = (Real)(data[0] / 4);
  Real* const to = nodes.grid(nodes.pass.to);
  nodes.each_line(team, first, end, [&](LatticeLine line) HOC_LAMBDA {
    nodes.packs(team, line, [&](int i) HOC_LAMBDA {
      const Real* gain = source + line.address() + i;
      typename PassNodes<Real>::Values squared = {};
      HOC_ROLLED
      for (int axis = 1; axis <= assets; ++axis) {
        const auto change = load(gain + (int)data[axis]) - load(gain - (int)data[axis]);
        squared = change * change > squared ? change * change : squared;
      }
      const auto step = cardinal_step<Real>(load(gain) * steepness<Real>(squared * squared_width));
      store(to + line.address() + i, as_ramp ? step * load(gain) : step);
    });
  });
}
