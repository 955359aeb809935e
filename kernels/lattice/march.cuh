// The three parts of each kind of pass. A GPU takes the passes one by one; sweeps.h has the CPU's order.

template <class Real>
HOC_LEAN void prepare_pass(Team& team, const PassNodes<Real>& nodes) {
  const int kind = (int)nodes.pass.kind, cells = nodes.assets() * nodes.pitch();
  if (kind == PassKind::FILTER) prepare_filter(team, nodes);
  if (kind == PassKind::MOVE || kind == PassKind::TRANSPOSED_MOVE) prepare_move(team, nodes, kind != PassKind::MOVE);
  if (kind == PassKind::SUM || kind == PassKind::SUM_SLOPES) prepare_sum(team, nodes);
  if (kind == PassKind::SUM_SLOPES) clear_sums(team, sums_of(nodes), (int)nodes.pass.size * cells);
  if (kind == PassKind::FILTER_SLOPE || kind == PassKind::MOVE_SLOPES || kind == PassKind::PLANE_SLOPES)
    clear_sums(team, nodes.scratch, (int)nodes.pass.scratch);
}

template <class Real>
HOC_LEAN void run_pass(Team& team, const PassNodes<Real>& nodes, int first, int end) {
  const Pass& pass = nodes.pass;
  switch ((int)pass.kind) {
    case PassKind::FILTER:
      return pass.size == 3 ? filter<Real, 3>(team, nodes, first, end) : filter<Real, 0>(team, nodes, first, end);
    case PassKind::MOVE:
    case PassKind::TRANSPOSED_MOVE:
      return pass.axis ? move<Real, false>(team, nodes, first, end) : move<Real, true>(team, nodes, first, end);
    case PassKind::SUM:
      return nodes.with_assets([&](auto assets) { sum<Real, decltype(assets)::value>(team, nodes, first, end); });
    case PassKind::PLANE:
      return plane(team, nodes, first, end);
    case PassKind::RAMP:
    case PassKind::STEP:
      return nodes.with_assets([&](auto assets) {
        where_positive<Real, decltype(assets)::value>(team, nodes, first, end, pass.kind == PassKind::RAMP);
      });
    case PassKind::SAVE:
    case PassKind::LOAD:
      return copy(team, nodes, first, end, pass.kind == PassKind::SAVE);
    case PassKind::FILTER_SLOPE:
      return filter_slope(team, nodes, first, end);
    case PassKind::MOVE_SLOPES:
      return move_slopes(team, nodes, first, end);
    case PassKind::SUM_SLOPES:
      return nodes.with_assets(
          [&](auto assets) { sum_slopes<Real, decltype(assets)::value>(team, nodes, first, end); });
    case PassKind::PLANE_SLOPES:
      return plane_slopes(team, nodes, first, end);
  }
}

// The value at one point, from the nodes about it. The table has a weight for each.
template <class Real>
HOC_APART void read_a_point(Team& team, const PassNodes<Real>& nodes) {
  team.each(1, [&](int) {
    const Real* grid = nodes.grid(nodes.pass.source);
    const int* addresses = nodes.march.whole_numbers(nodes.pass.data);
    const double* weights = nodes.numbers(nodes.pass.stride);
    double value = 0;
    HOC_ROLLED
    for (int i = 0; i < (int)nodes.pass.size; ++i) value += weights[i] * grid[addresses[i]];
    nodes.march.out[(int)nodes.pass.to] = value;
  });
}

// Returns whether the pass has such a part.
template <class Real>
HOC_LEAN bool finish_pass(Team& team, const PassNodes<Real>& nodes) {
  const Pass& pass = nodes.pass;
  switch ((int)pass.kind) {
    case PassKind::READ:
      team.each((int)pass.size, [&](int i) {
        nodes.march.out[(int)pass.to + i] = nodes.grid(pass.source)[nodes.march.whole_numbers(pass.data)[i]];
      });
      return true;
    case PassKind::READ_A_POINT:
      return read_a_point(team, nodes), true;
    case PassKind::FILTER_SLOPE:
    case PassKind::PLANE_SLOPES:
      team.each((int)pass.scratch, [&](int i) { nodes.slopes(pass.data)[i] += nodes.scratch[i]; });
      return true;
    case PassKind::MOVE_SLOPES:
      return finish_move_slopes(team, nodes), true;
    case PassKind::SUM_SLOPES:
      return finish_sum_slopes(team, nodes), true;
  }
  return false;
}

// Calls body(nodes), in the pass's own precision.
template <class Body>
HOC void in_its_precision(const Lattice& march, const Pass& pass, double* scratch, Body body) {
  if (pass.single) return body(PassNodes<float>{march, pass, scratch});
  body(PassNodes<double>{march, pass, scratch});
}

// Inlined, a GPU's barrier would hold registers through every pass.
HOC_LEAN void wait_for_all(Team& team) { team.sync(); }

template <class Real>
HOC void whole_pass(Team& team, const PassNodes<Real>& nodes) {
  prepare_pass(team, nodes);
  run_pass(team, nodes, 0, (int)nodes.pass.strips);
  wait_for_all(team);
  if (finish_pass(team, nodes)) wait_for_all(team);
}

// Some of a march's passes, in turn. Its workspace ends with their scratch.
HOC void march_lattice(Team& team, const Lattice& march, int first, int end) {
  // Kept in memory, which leaves the registers to the passes.
  volatile int left[2] = {first, end};
  HOC_ROLLED
  for (; left[0] < left[1]; left[0] = left[0] + 1)
    in_its_precision(march, march.pass(left[0]), march.work + (long long)march.shape().grids,
                     [&](const auto& nodes) { whole_pass(team, nodes); });
}
