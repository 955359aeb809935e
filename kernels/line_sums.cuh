// The weighted sum of a European payoff over all its quadrature lines.

// The derivative along `axis` that a result takes: the value, the gradient, the Hessian by rows.
template <int D>
HOC int degree(int result, int axis) {
  if (result <= D) return result == axis + 1;
  int index = D + 1, found = 0;
  HOC_UNROLL
  for (int a = 0; a < D; ++a) {
    HOC_UNROLL
    for (int b = a; b < D; ++b)
      if (index++ == result) found = (a == axis) + (b == axis);
  }
  return found;
}

template <int D, int Degrees, int Results>
struct LineSums {
  const Contract& contract;
  const Pencil<D>& pencil;
  const Grid<D>& grid;
  const double *cubics, *tails;

  // Adds this thread's share of the lines to `totals`.
  HOC void add(const Team& team, double (&totals)[Results]) const {
    bool rises = false, falls = false;
    HOC_UNROLL
    for (int k = 0; k < D; ++k) {
      rises = rises || pencil.amount[k] * pencil.slope[k] > 0;
      falls = falls || pencil.amount[k] * pencil.slope[k] < 0;
    }
    if (D > 1 && Payoff(contract).is_ramp_on_a_sum() && pencil.small && !(rises && falls))
      add_monotone(team, totals);
    else
      add_general(team, totals);
  }

 private:
  // The lines across one axis. A flat axis has no lines a cell, and one line for each degree.
  struct Rule {
    int lines, count;
    double gap, fix;
  };

  HOC Rule rule(int axis) const {
    if (D > 2 && axis == 2) {
      const bool unused = contract.loadings[0][2] == 0 && contract.loadings[1][2] == 0 && contract.loadings[2][2] == 0;
      if (unused || contract.spacing[1] >= FLAT) return {0, Degrees, 0, 0};
    }
    const int lines = axis < D ? lines_per_cell(grid.h, contract.spacing[axis - 1]) : 1;
    return {lines, axis < D ? pencil.cells * lines : 1, 1.0 / lines, moment_fix(0, lines)};
  }

  HOC const double* cubic(int order) const { return cubics + order * grid.pitch * CELL_FIELDS; }
  HOC const double* tail(int order, int k) const { return tails + (order * (D + 1) + k) * grid.pitch; }

  // A line's coordinate, and its weight for each degree.
  HOC double place(const Rule& across, int position, double* weights) const {
    if (D > 2 && !across.lines) {
      const int x = position - Degrees / 2;
      HOC_UNROLL
      for (int order = 0; order < Degrees; ++order)
        weights[order] = order == 0 ? !x : order == 1 ? x / 2.0 : x ? 1 : -2;
      return x;
    }
    const int cell = position / across.lines, line = position % across.lines;
    HOC_UNROLL
    for (int order = 0; order < Degrees; ++order) {
      const double* c = cubic(order) + cell * CELL_FIELDS;
      weights[order] = cubic_at(c, line * across.gap) * across.gap + (line == 0 ? across.fix * c[4] : 0);
    }
    return grid.x(position * across.gap - MARGIN);
  }

  template <class T>
  static HOC void accumulate(const T* along, const T* across, const double* deep, T (&totals)[Results]) {
    HOC_UNROLL
    for (int r = 0; r < Results; ++r) {
      T product = along[degree<D>(r, 0)];
      if (D > 1) product *= across[degree<D>(r, 1)];
      if (D > 2) product *= deep[degree<D>(r, 2)];
      totals[r] += product;
    }
  }

  HOC_APART void add_general(const Team& team, double (&totals)[Results]) const {
    const Payoff payoff(contract);
    const Rule one = rule(1), two = rule(2);
    team.each(one.count * two.count, [&](int index) {
      if (team.cancelled()) return;
      double along[Degrees] = {}, across[Degrees] = {}, deep[Degrees] = {};
      const double x1 = D > 1 ? place(one, D > 2 ? index % one.count : index, across) : 0;
      const double x2 = D > 2 ? place(two, index / one.count, deep) : 0;
      const Line<D> line(pencil, contract, x1, x2);
      payoff.each_change(line, grid.points / 2 + MARGIN, [&](int cell, double fraction, const double* jump) {
        HOC_UNROLL
        for (int order = 0; order < Degrees; ++order) {
          HOC_UNROLL
          for (int k = 0; k <= D; ++k) along[order] += jump[k] * tail(order, k)[cell + 1];
        }
        if (cell < 0) return;
        const RestOfCell rest(pencil, jump, cell, fraction);
        HOC_UNROLL
        for (int order = 0; order < Degrees; ++order)
          for (int g = 0; g < 4; ++g)
            along[order] += rest.weight[g] * cubic_at(cubic(order) + cell * CELL_FIELDS, rest.node[g]);
      });
      accumulate(along, across, deep, totals);
    });
  }

  HOC Pack cubic_in(int order, Pack cell, Pack t) const {
    const Pack at = cell * CELL_FIELDS;
    const double* c = cubic(order);
    return gather(c, at) + t * (gather(c + 1, at) + t * (gather(c + 2, at) + t * gather(c + 3, at)));
  }

  // The usual basket has at most one kink a line, so lines need no branch and can share a vector.
  HOC_APART void add_monotone(const Team& team, double (&totals)[Results]) const {
    const Rule one = rule(1), two = rule(2);
    const int packs = (one.count + PACK - 1) / PACK;
    const Pack zero = {};
    Pack sums[Results] = {};

    team.each(packs * two.count, [&](int index) {
      if (team.cancelled()) return;
      double deep[Degrees] = {};
      const Pack wanted = (double)((D > 2 ? index % packs : index) * PACK) + lane_numbers();
      const Pack position = smaller(wanted, zero + (one.count - 1.0)), x1 = grid.x(position * one.gap - (double)MARGIN);
      const double x2 = D > 2 ? place(two, index / packs, deep) : 0;
      Pack amount[D], along[Degrees], across[Degrees];
      HOC_UNROLL
      for (int k = 0; k < D; ++k)
        amount[k] = pencil.amount[k] * exp(contract.loadings[k][1] * x1 + contract.loadings[k][2] * x2);
      monotone_lines(amount, along);

      constexpr double ROUND = 6755399441055744.0;  // adding it drops the fraction
      const Pack cell = ((position + 0.5) * one.gap - 0.5 + ROUND) - ROUND;
      const Pack line = position - cell * (double)one.lines;
      HOC_UNROLL
      for (int order = 0; order < Degrees; ++order) {
        const Pack fix = line == zero ? one.fix * gather(cubic(order) + 4, cell * CELL_FIELDS) : zero;
        const Pack weight =
            one.lines == 1 ? gather(cubic(order), cell * CELL_FIELDS) : cubic_in(order, cell, line * one.gap);
        across[order] = wanted == position ? weight * one.gap + fix : zero;
      }
      accumulate(along, across, deep, sums);
    });
    HOC_UNROLL
    for (int r = 0; r < Results; ++r) totals[r] += lane_sum(sums[r]);
  }

  HOC_LEAN void monotone_lines(const Pack* amount, Pack* along) const {
    const Pack zero = {}, one = zero + 1;
    const int centre = grid.points / 2 + MARGIN;
    // The basket, with each term multiplied by its growth from the centre to node z.
    const auto grown = [&](const Pack* terms, int z) {
      Pack sum = zero + pencil.amount[D];
      HOC_UNROLL
      for (int k = 0; k < D; ++k) sum += terms[k] * pencil.power[k * grid.pitch + z];
      return sum;
    };
    Pack term[D];  // at the start of the cell that the search has reached
    HOC_UNROLL
    for (int k = 0; k < D; ++k) term[k] = amount[k] * pencil.power[k * grid.pitch];
    const auto in_cell = [&](Pack t, Pack& derivative) {
      Pack sum = zero + pencil.amount[D];
      derivative = zero;
      HOC_UNROLL
      for (int k = 0; k < D; ++k) {
        const Pack value = term[k] * small_exp(pencil.slope[k] * t);
        sum += value;
        derivative += pencil.slope[k] * value;
      }
      return sum;
    };
    const Pack left = grown(amount, 0) > zero ? one : -one, right = grown(amount, pencil.cells) > zero ? one : -one;
    Pack cell = zero, derivative;
    HOC_ROLLED
    for (int range = pencil.cells; range > 1; range -= range / 2) {
      const int step = range / 2;
      const auto before = grown(term, centre + step) * left > zero;
      cell = before ? cell + (double)step : cell;
      HOC_UNROLL
      for (int k = 0; k < D; ++k) term[k] = before ? term[k] * pencil.power[k * grid.pitch + centre + step] : term[k];
    }
    // The basket bends so little within a cell that two Newton steps from the chord reach rounding.
    const Pack high = grown(term, centre + 1), low = grown(term, centre);
    // Rounding can put a root that lies on a node in the wrong cell, or make the chord flat.
    const auto within = [&](Pack t) { return left == right ? one : smaller(larger(t, zero), one); };
    Pack root = within(low / (low - high));
    HOC_ROLLED
    for (int round = 0; round < 2; ++round) {
      const Pack value = in_cell(root, derivative);
      root = within(root - value / derivative);
    }
    Pack moment[4] = {};
    HOC_UNROLL
    for (int g = 0; g < 4; ++g) {
      const Pack t = root + (1 - root) * gauss_node(g);
      Pack weight = in_cell(t, derivative) * (1 - root) * gauss_weight(g);
      HOC_UNROLL
      for (int power = 0; power < 4; ++power, weight *= t) moment[power] += weight;
    }
    // The signed basket counts from the line's start where it pays there, and switches at the root.
    const Pack start = (contract.sign + left) / 2, change = (right - left) / 2;
    HOC_UNROLL
    for (int order = 0; order < Degrees; ++order) {
      Pack whole = zero + pencil.amount[D] * tail(order, D)[0];
      Pack after = pencil.amount[D] * gather(tail(order, D) + 1, cell);
      HOC_UNROLL
      for (int k = 0; k < D; ++k) {
        whole += amount[k] * tail(order, k)[0];
        after += amount[k] * gather(tail(order, k) + 1, cell);
      }
      HOC_UNROLL
      for (int power = 0; power < 4; ++power) after += moment[power] * gather(cubic(order) + power, cell * CELL_FIELDS);
      along[order] = start * whole + change * after;
    }
  }
};
