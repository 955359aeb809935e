// The passes of the adjoint that give the price's slope in the table's entries. In each, `to` is the grid of the
// price's slopes in what the pass of that data wrote. Those are chances, unless someone has a choice.
// Each sums into its scratch, in double precision.

HOC_APART void clear_sums(Team& team, double* sums, int count) {
  team.each(count, [&](int i) { sums[i] = 0; });
  team.sync();
}

// In a filter's variance: half of the value's second derivative along its direction.
template <class Real>
HOC_APART void filter_slope(Team& team, const PassNodes<Real>& nodes, int first, int end) {
  const int stride = (int)nodes.pass.stride;
  const Real *chances = nodes.grid(nodes.pass.to), *source = nodes.grid(nodes.pass.source);
  typename PassNodes<Real>::Values sum = {};
  nodes.each(team, first, end, [&](LatticeNodes at) HOC_LAMBDA {
    const Real* here = source + at.address();
    const auto twice = Real(2) * load(here);
    typename PassNodes<Real>::Values bend = {};
    HOC_ROLLED
    for (int k = 1; k <= 4; ++k)
      bend += Real(SECOND_DIFFERENCE[k - 1] / 2) * (load(here - k * stride) + load(here + k * stride) - twice);
    sum += load(chances + at.address()) * bend;
  });
  add_all_lanes(nodes.scratch, sum);
}

// In a move's distances: the first derivative along its axis of the moved value, cell by cell.
template <class Real>
HOC_APART void move_slopes(Team& team, const PassNodes<Real>& nodes, int first, int end) {
  const int stride = (int)nodes.pass.stride;
  const int axis = (int)nodes.pass.axis;
  const Real *chances = nodes.grid(nodes.pass.to), *source = nodes.grid(nodes.pass.source);
  double* const sums = nodes.scratch;
  nodes.each(team, first, end, [&](LatticeNodes at) HOC_LAMBDA {
    const Real* here = source + at.address();
    typename PassNodes<Real>::Values rise = {};
    HOC_ROLLED
    for (int k = 1; k <= 4; ++k)
      rise += Real(FIRST_DIFFERENCE[k - 1]) * (load(here + k * stride) - load(here - k * stride));
    const auto found = load(chances + at.address()) * rise;
    if (axis) return add_all_lanes(sums + at.place(axis), found);
    add_each_lane(sums + at.place(0), found);
  });
}

// The moved value changes over a cell as its source does over the stretched one.
template <class Real>
HOC_APART void finish_move_slopes(Team& team, const PassNodes<Real>& nodes) {
  const double* shifts = nodes.numbers(nodes.pass.data);
  team.each(nodes.pitch() - 2, [&](int i) {
    const double stretch = max_of(1 + (shifts[i + 2] - shifts[i]) / 2, LEAST_STRETCH);
    nodes.slopes(nodes.pass.data)[i + 1] += nodes.scratch[i + 1] / stretch;
  });
}

// The sums of a sum follow its functions. Each is the slope in one entry of those, for a factor of 1; and past axis 0,
// times that entry.
template <class Real>
HOC double* sums_of(const PassNodes<Real>& nodes) {
  return nodes.scratch + (int)nodes.pass.size * nodes.assets() * nodes.pitch();
}

template <class Real, int Assets>
HOC_APART void term_slopes(Team& team, const LatticeTerm<Real>& term, int first, int end) {
  const PassNodes<Real>& nodes = term.nodes;
  const int pitch = nodes.pitch(), one = term.operand(1), other = term.operand(2), chances = (int)nodes.pass.to;
  const Real *grids = nodes.grid(0), *functions = term.function(0);
  double* const sums = sums_of(nodes) + term.first_cell(0);
  nodes.each(team, first, end, [&](LatticeNodes at) HOC_LAMBDA {
    Real across = 1;
    HOC_UNROLL
    for (int axis = 1; axis < Assets; ++axis) across *= functions[axis * pitch + at.place(axis)];
    if (across == 0) return;
    const Real* here = grids + at.address();
    auto value = across * load(here + chances);
    if (one >= 0) value *= load(here + one);
    if (other >= 0) value *= load(here + other);
    add_each_lane(sums + at.place(0), value);
    const double total = lane_sum(value * load(functions + at.place(0)));
    HOC_ROLLED
    for (int axis = 1; axis < Assets; ++axis) add_all_lanes(sums + axis * pitch + at.place(axis), total);
  });
}

template <class Real, int Assets>
HOC void sum_slopes(Team& team, const PassNodes<Real>& nodes, int first, int end) {
  // Kept in memory, which leaves the registers to the term.
  volatile int left[3] = {0, first, end};
  HOC_ROLLED
  for (; left[0] < (int)nodes.pass.size; left[0] = left[0] + 1)
    term_slopes<Real, Assets>(team, LatticeTerm<Real>{nodes, left[0]}, left[1], left[2]);
}

template <class Real>
HOC_APART void finish_sum_slopes(Team& team, const PassNodes<Real>& nodes) {
  team.rows(nodes.assets(), (int)nodes.pass.size, [&](int axis, int number) {
    const LatticeTerm<Real> term{nodes, number};
    const double *own = term.record() + 1 + 3 * axis, *sums = sums_of(nodes) + term.first_cell(axis);
    double* const slopes = nodes.slopes(term.operand(0));
    team.packs(nodes.pitch(), [&](int i) {
      const Pack cells = lane_numbers() + (double)i, entry = load_widened(term.function(axis) + i);
      const Pack sum = load(sums + i) / (axis ? (entry != 0 ? entry : entry + 1) : Pack{} + 1);
      const Pack weighed = own[2] < 0 ? sum : sum * load(nodes.numbers(own[2]) + i);
      const Pack within = cardinal_step<double>(cells - own[0]) - cardinal_step<double>(cells - own[1]);
      if (!axis) add_all_lanes(slopes, weighed * within);
      if (own[2] >= 0) add_each_lane(nodes.slopes(own[2]) + i, *term.record() * sum * within);
      HOC_ROLLED
      for (int side = 0; side < 2; ++side)
        add_all_lanes(slopes + 1 + 3 * axis + side,
                      (2 * side - 1) * *term.record() * weighed * cardinal_step<double, true>(cells - own[side]));
    });
  });
}

template <class Real>
HOC_APART void plane_slopes(Team& team, const PassNodes<Real>& nodes, int first, int end) {
  const Real* chances = nodes.grid(nodes.pass.to);
  across_a_plane(team, nodes, first, end, [&](LatticeNodes at, Pack u, Pack steep) HOC_LAMBDA {
    const Pack found = load_widened(chances + at.address()) * cardinal_step<double, true>(u) * steep;
    add_each_lane(nodes.scratch + at.place(0), found);
    HOC_ROLLED
    for (int axis = 1; axis < nodes.assets(); ++axis)
      add_all_lanes(nodes.scratch + axis * nodes.pitch() + at.place(axis), found);
  });
}
