// What the holder receives at maturity, from the chances of reaching each node there.

// The transpose of smooth_line, for each term by itself. `moments` is the table `later` with x in its integrands.
template <int D>
HOC_LEAN void receive_on_line(const Smoother<D>& smoother, const double* moments, double x1, double x2,
                              const double* chances, Receipts<D, double>& receipts) {
  const Pencil<D>& pencil = smoother.pencil;
  const Grid<D>& grid = smoother.grid;
  const Line<D> line(pencil, smoother.contract, x1, x2);
  const auto change = [&](int cell, double fraction, const double* jump) {
    double clear[D + 1] = {}, clear_moment[D + 1] = {}, near[6], rest[4];
    HOC_ROLLED
    for (int i = cell + 1; i < grid.points; ++i) {
      HOC_UNROLL
      for (int k = 0; k <= D; ++k) {
        const double amount = chances[i] * (k < D ? pencil.power[k * pencil.pitch + i + MARGIN] : 1);
        clear[k] += amount, clear_moment[k] += amount * grid.x(i);
      }
    }
    HOC_UNROLL
    for (int o = 0; o < 6; ++o) {
      const int i = cell + o - 2 - MARGIN;
      near[o] = i >= 0 && i < grid.points ? chances[i] : 0;
    }
    HOC_UNROLL
    for (int g = 0; g < 4; ++g) {
      rest[g] = 0;
      HOC_UNROLL
      for (int o = 0; o < 6; ++o)
        rest[g] += near[o] * cubic_at(smoother.pieces + 4 * o, fraction + (1 - fraction) * gauss_node(g));
    }
    HOC_UNROLL
    for (int k = 0; k <= D; ++k) {
      const double *later = smoother.later + k * 8, *later_moment = moments + k * 8;
      double amount = clear[k] * later[6], moment = clear_moment[k] * later[6] + clear[k] * later_moment[6];
      if (cell >= 0) {
        double kinked = 0, kinked_moment = 0;
        HOC_UNROLL
        for (int o = 0; o < 6; ++o) kinked += near[o] * later[o], kinked_moment += near[o] * later_moment[o];
        HOC_UNROLL
        for (int g = 0; g < 4; ++g) {
          const double z = fraction + (1 - fraction) * gauss_node(g), rise = k < D ? pencil.slope[k] * z : 0;
          const double part = (1 - fraction) * gauss_weight(g) * rest[g] * (pencil.small ? small_exp(rise) : exp(rise));
          kinked += part, kinked_moment += part * z * grid.h;
        }
        const double start = k < D ? pencil.power[k * pencil.pitch + cell] : 1;
        amount += start * kinked, moment += start * (kinked_moment + kinked * grid.x(cell - MARGIN));
      }
      if (k < D)
        receipts.add(k, jump[k] * amount, jump[k] * moment, x1, x2, 1);
      else
        receipts.by_interest -= jump[D] * amount;
    }
  };
  Payoff(smoother.contract).each_change(line, grid.points / 2 + MARGIN, change);
}

// The transpose of smooth_payoff. `scratch` has a row for each of the grid's.
template <int D>
HOC_APART void receive_at_maturity(Team& team, const Contract& contract, const Grid<D>& grid, bool spline, Arena arena,
                                   const double* chances, double* scratch, Receipts<D, double>& receipts) {
  double* moments = arena.take(8 * (D + 1));
  const Smoother<D> smoother(team, contract, grid, spline, arena);
  smoother.template tabulate_later<1>(team, moments);
  team.sync();
  const int cells = smoother.pencil.cells, points = grid.points;
  team.each(grid.rows(), [&](int index) {
    double* row = scratch + index * grid.pitch;
    HOC_ROLLED
    for (int cell = index; cell < cube<D - 1>(cells) && !team.cancelled(); cell += grid.rows()) HOC_ROLLED
    for (int number = 0; number < smoother.lines1 * smoother.lines2; ++number) {
      HOC_ROLLED
      for (int i = 0; i < points; ++i) row[i] = 0;
      smoother.each_fed_row(cell % cells, cell / cells, number, [&](int offset, double weight) HOC_LAMBDA {
        HOC_ROLLED
        for (int i = 0; i < points; ++i) row[i] += weight * chances[offset + i];
      });
      const double x1 = smoother.place(1, cell % cells, number), x2 = smoother.place(2, cell / cells, number);
      receive_on_line(smoother, moments, x1, x2, row, receipts);
    }
  });
}
