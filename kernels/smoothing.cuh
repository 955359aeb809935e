// The payoff convolved with Phi4; gpu_hoc/scheme/smoothing.py is the twin and gives the method.

// The sum of w(node) Phi4(t - node) for t in [0, 1], as the coefficients of a cubic. Or the same for the B-spline.
template <class Weight>
HOC void phi4_cubic(Weight w, double* cubic, bool spline = false) {
  const auto control = [&](int o) { return spline ? w(o) : w(o) * (4. / 3) - (w(o - 1) + w(o + 1)) * (1. / 6); };
  const double a = control(-1), b = control(0), c = control(1), d = control(2);
  cubic[0] = (a + 4 * b + c) * (1. / 6);
  cubic[1] = (c - a) / 2;
  cubic[2] = (a + c) / 2 - b;
  cubic[3] = (d - a) * (1. / 6) + (b - c) / 2;
}

template <class T>
HOC T cubic_at(const double* cubic, T t) {
  return cubic[0] + t * (cubic[1] + t * (cubic[2] + t * cubic[3]));
}

// Four-point Gauss-Legendre on [0, 1].
HOC double gauss_node(int g) {
  return g == 0   ? 0.06943184420297371
         : g == 1 ? 0.33000947820757187
         : g == 2 ? 0.66999052179242813
                  : 0.93056815579702629;
}
HOC double gauss_weight(int g) { return g == 0 || g == 3 ? 0.17392742256872693 : 0.32607257743127307; }

HOC int lines_per_cell(double h, double spacing) { return (int)fmax(ceil(h / spacing), 1.0); }

// Added on the grid's own lines, this makes the fourth moment of the rule that of Phi4.
HOC double moment_fix(int offset, int lines) {
  const double taps = offset == 0 ? 6 : offset * offset == 1 ? -4 : offset * offset == 4 ? 1 : 0;
  const double squared = (double)lines * lines;
  return -taps / (720 * squared * squared);
}

// A Gauss rule for a jump from its kink to the end of the cell, with the jump in the weights.
struct RestOfCell {
  double node[4], weight[4];

  template <int D>
  HOC RestOfCell(const Pencil<D>& pencil, const double* jump, int cell, double fraction) {
    HOC_ROLLED
    for (int g = 0; g < 4; ++g) {
      node[g] = fraction + (1 - fraction) * gauss_node(g);
      weight[g] = jump[D];
    }
    HOC_UNROLL
    for (int k = 0; k < D; ++k) {
      const double term = jump[k] * pencil.power[k * pencil.pitch + cell];
      if (pencil.small) {
        HOC_ROLLED
        for (int g = 0; g < 4; ++g) weight[g] += term * small_exp(pencil.slope[k] * node[g]);
      } else {
        HOC_ROLLED
        for (int g = 0; g < 4; ++g) weight[g] += term * exp(pencil.slope[k] * node[g]);
      }
    }
    HOC_ROLLED
    for (int g = 0; g < 4; ++g) weight[g] *= (1 - fraction) * gauss_weight(g);
  }
};

// Adds a jump to the six nodes whose kernel covers its kink.
template <int D>
HOC void add_kink(const Pencil<D>& pencil, const double* jump, int cell, double fraction, const double* later,
                  const double* pieces, int points, double* row) {
  const RestOfCell rest(pencil, jump, cell, fraction);
  HOC_ROLLED
  for (int o = 0; o < 6; ++o) {
    const int i = cell + o - 2 - MARGIN;
    if (i < 0 || i >= points) continue;
    double sum = jump[D] * later[D * 8 + o];
    HOC_UNROLL
    for (int k = 0; k < D; ++k) sum += jump[k] * pencil.power[k * pencil.pitch + cell] * later[k * 8 + o];
    HOC_ROLLED
    for (int g = 0; g < 4; ++g) sum += rest.weight[g] * cubic_at(pieces + 4 * o, rest.node[g]);
    row[i] += sum;
  }
}

// Fills `row` with the payoff along one line, smoothed along axis 0.
// later[k][o] integrates term k from the end of a cell on, for the node o - 2 past the cell's start;
// pieces[o] is that node's kernel within the cell.
template <int D>
HOC_LEAN void smooth_line(const Payoff& payoff, const Line<D>& line, const double* later, const double* pieces,
                          int points, double* row) {
  const Pencil<D>& pencil = line.pencil;
  HOC_ROLLED
  for (int i = 0; i < points; ++i) row[i] = 0;
  payoff.each_change(line, points / 2 + MARGIN, [&](int cell, double fraction, const double* jump) {
    // Clear of the kink the convolution only scales each term.
    double scaled[D + 1];
    HOC_UNROLL
    for (int k = 0; k <= D; ++k) scaled[k] = jump[k] * later[k * 8 + 6];
    HOC_ROLLED
    for (int i = cell + 1; i < points; ++i) {
      double sum = scaled[D];
      HOC_UNROLL
      for (int k = 0; k < D; ++k) sum += scaled[k] * pencil.power[k * pencil.pitch + i + MARGIN];
      row[i] += sum;
    }
    if (cell >= 0) add_kink(pencil, jump, cell, fraction, later, pieces, points, row);
  });
}

// The tables that smooth_line() takes, and the lines of each cell across axis 0.
template <int D>
struct Smoother {
  const Contract& contract;
  const Grid<D>& grid;
  Pencil<D> pencil;
  double *later, *pieces;
  int lines1, lines2;

  HOC_LEAN Smoother(Team& team, const Contract& of, const Grid<D>& on, bool spline, Arena arena)
      : contract(of), grid(on) {
    pencil.prepare(team, contract, grid, !Payoff(contract).curved(), arena.take(D * grid.pitch));
    later = arena.take(8 * (D + 1));
    pieces = arena.take(24);
    lines1 = D > 1 ? lines_per_cell(grid.h, contract.spacing[0]) : 1;
    lines2 = D > 2 ? lines_per_cell(grid.h, contract.spacing[1]) : 1;
    team.each(6,
              [&](int o) { phi4_cubic([&](int node) { return node == o - 2 ? 1.0 : 0.0; }, pieces + 4 * o, spline); });
    team.sync();
    tabulate_later<0>(team, later);
  }

  // With Moment = 1 the integrands are also multiplied by x, counted from the cell's start or from the node.
  template <int Moment>
  HOC void tabulate_later(const Team& team, double* table) const {
    team.each(7 * (D + 1), [&](int entry) {
      const int k = entry / 7, o = entry % 7, node = o < 6 ? o - 2 : 0;
      const double slope = k < D ? contract.loadings[k][0] * grid.h : 0;
      double sum = 0;
      HOC_ROLLED
      for (int cell = o < 6 ? 1 : -MARGIN; cell < node + MARGIN; ++cell)
        for (int g = 0; g < 4; ++g) {
          const double z = cell + gauss_node(g), kernel = cubic_at(pieces + 4 * (node - cell + 2), gauss_node(g));
          sum += gauss_weight(g) * kernel * exp(slope * z) * (Moment ? z * grid.h : 1);
        }
      table[k * 8 + o] = sum;
    });
  }

  // Where a cell's line lies on axis 1 or 2.
  HOC double place(int axis, int cell, int number) const {
    return grid.x(cell - MARGIN +
                  (axis == 1 ? (double)(number % lines1) / lines1 : (double)(number / lines1) / lines2));
  }

  // Fills `row` with one of a cell's lines, and adds it to the rows of u that it feeds.
  HOC_LEAN void add_line(int cell1, int cell2, int number, double* row, double* u) const {
    const Line<D> line(pencil, contract, place(1, cell1, number), place(2, cell2, number));
    smooth_line(Payoff(contract), line, later, pieces, grid.points, row);
    spread_line(cell1, cell2, number, row, u);
  }

  // Calls body(a row's offset, its share of the line) for the rows that a line feeds.
  template <class Body>
  HOC void each_fed_row(int cell1, int cell2, int number, Body body) const {
    const int line1 = number % lines1, line2 = number / lines1, points = grid.points;
    HOC_ROLLED
    for (int target = 0; target < cube<D - 1>(6); ++target) {
      const int offset1 = target % 6 - 2, offset2 = target / 6 - 2;
      const int j = D > 1 ? cell1 - MARGIN + offset1 : 0, l = D > 2 ? cell2 - MARGIN + offset2 : 0;
      if (j < 0 || j >= points || l < 0 || l >= points) continue;
      body(grid.offset(j, l),
           (D > 1 ? share(offset1, line1, lines1) : 1) * (D > 2 ? share(offset2, line2, lines2) : 1));
    }
  }

 private:
  HOC double share(int offset, int line, int lines) const {
    const double gap = 1.0 / lines;
    return cubic_at(pieces + 4 * (offset + 2), line * gap) * gap + (line == 0 ? moment_fix(offset, lines) : 0);
  }

  HOC_LEAN void spread_line(int cell1, int cell2, int number, const double* row, double* u) const {
    const int points = grid.points;
    each_fed_row(cell1, cell2, number, [&](int offset, double weight) HOC_LAMBDA {
      double* to = u + offset;
      HOC_ROLLED
      for (int i = 0; i < points; ++i) to[i] += weight * row[i];
    });
  }
};

// Writes the smoothed payoff to u. `scratch` needs a row for every cell across axis 0.
template <int D>
HOC_APART void smooth_payoff(Team& team, const Contract& contract, const Grid<D>& grid, bool spline, Arena arena,
                             double* u, double* scratch) {
  const Smoother<D> smoother(team, contract, grid, spline, arena);
  grid.each_row(team, [&](int j, int l) { team.along(0, grid.pitch, [&](int i) { u[grid.offset(j, l) + i] = 0; }); });
  team.sync();
  // A line feeds six rows each way, so cells six apart never write to the same row.
  const int cells = smoother.pencil.cells, spread = (cells + 5) / 6;
  HOC_ROLLED
  for (int colour = 0; colour < cube<D - 1>(6); ++colour) {
    team.each(cube<D - 1>(spread), [&](int index) {
      const int cell1 = index % spread * 6 + colour % 6, cell2 = index / spread * 6 + colour / 6;
      if (cell1 >= cells || cell2 >= cells) return;
      HOC_ROLLED
      for (int number = 0; number < smoother.lines1 * smoother.lines2 && !team.cancelled(); ++number)
        smoother.add_line(cell1, cell2, number, scratch + index * grid.pitch, u);
    });
    team.sync();
  }
}
