// European contracts in principal axes, by the transpose of the march.
//
// The march is linear and factors by axis, so the value at the spot is a weighted sum of the
// smoothed payoff, with weights that one march along one axis gives for the whole batch.
// Swapping that sum with the smoothing integral leaves a few table look-ups for each line.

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

// For each degree and cell, the weights convolved with Phi4 as a cubic, then their fourth difference.
constexpr int CELL_FIELDS = 5;

template <int D>
HOC_APART void march_weights(Team& team, const Grid<D>& grid, int steps, int degrees, Arena arena,
                            double* cubics) {
  const int n = grid.points, pitch = grid.pitch;
  double *now = arena.take(pitch), *next = arena.take(pitch);
  for (int order = 0; order < degrees; ++order) {
    // Five-point differences at the spot.
    team.each(n, [&](int i) {
      const int o = i - n / 2, far = o * o;
      const double first = far == 1 ? 8 * o : far == 4 ? -o / 2 : 0;
      const double second = far == 0 ? -30 : far == 1 ? 16 : far == 4 ? -1 : 0;
      now[i] = order == 0 ? far == 0 : order == 1 ? first / (12 * grid.h) : second / (12 * grid.h * grid.h);
    });
    team.sync();
    for (int step = 0; step < steps && !team.cancelled(); ++step) {
      // An edge keeps its value in the march, so in the transpose it only gathers weight.
      team.each(n - 4, [&](int i) { next[i + 2] = (now[i + 1] + now[i + 3] + 4 * now[i + 2]) * (1. / 6); });
      team.each(2, [&](int end) {
        const int edge = end ? n - 1 : 0, in = end ? -1 : 1;
        next[edge] = now[edge] + now[edge + in] * (1. / 6);
        next[edge + in] = (4 * now[edge + in] + now[edge + 2 * in]) * (1. / 6);
      });
      team.sync();
      double* old = now;
      now = next;
      next = old;
    }
    team.each(n + 2 * MARGIN - 1, [&](int cell) {
      const auto w = [&](int o) {
        const int i = cell - MARGIN + o;
        return i >= 0 && i < n ? now[i] : 0;
      };
      const auto control = [&](int o) { return 4 * w(o) / 3 - (w(o - 1) + w(o + 1)) / 6; };
      const double a = control(-1), b = control(0), c = control(1), d = control(2);
      double* cubic = cubics + (order * pitch + cell) * CELL_FIELDS;
      cubic[0] = (a + 4 * b + c) / 6;
      cubic[1] = (c - a) / 2;
      cubic[2] = (a + c) / 2 - b;
      cubic[3] = (d - a) / 6 + (b - c) / 2;
      cubic[4] = w(0) - (4 * (w(-1) + w(1)) - w(-2) - w(2)) / 6;
    });
    team.sync();
  }
}

HOC double cubic_at(const double* cubic, double t) {
  return cubic[0] + t * (cubic[1] + t * (cubic[2] + t * cubic[3]));
}

// tails[degree][k][cell]: term k times the weights, integrated from the cell's start onwards.
template <int D>
HOC void integrate_tails(const Team& team, const Contract& contract, const Pencil<D>& pencil, double h,
                         int degrees, const double* cubics, double* tails) {
  team.each(degrees * (D + 1), [&](int entry) {
    const int order = entry / (D + 1), k = entry % (D + 1);
    double moment[4] = {0, 0, 0, 0};
    for (int g = 0; g < 4; ++g) {
      const double t = gauss_node(g);
      const double weight = gauss_weight(g) * (k < D ? exp(contract.load[k][0] * h * t) : 1);
      moment[0] += weight;
      moment[1] += weight * t;
      moment[2] += weight * t * t;
      moment[3] += weight * t * t * t;
    }
    double *tail = tails + entry * pencil.pitch, sum = 0;
    tail[pencil.cells] = 0;
    for (int cell = pencil.cells - 1; cell >= 0; --cell) {
      const double* c = cubics + (order * pencil.pitch + cell) * CELL_FIELDS;
      const double part = c[0] * moment[0] + c[1] * moment[1] + c[2] * moment[2] + c[3] * moment[3];
      tail[cell] = sum += part * (k < D ? pencil.power[k * pencil.pitch + cell] : 1);
    }
  });
}

// Adds up `totals` over the team in a fixed order, so that a result is repeatable.
template <int Results>
HOC void add_up(Team& team, const double (&totals)[Results], double* partial, double* out) {
  HOC_UNROLL
  for (int r = 0; r < Results; ++r) partial[r * team.size + team.rank] = totals[r];
  team.sync();
  for (int gap = 1; gap < team.size; gap *= 16) {
    if (team.rank % (16 * gap) == 0)
      for (int r = 0; r < Results; ++r)
        for (int other = team.rank + gap; other < team.rank + 16 * gap && other < team.size; other += gap)
          partial[r * team.size + team.rank] += partial[r * team.size + other];
    team.sync();
  }
  team.each(Results, [&](int r) { out[r] = partial[r * team.size]; });
  team.sync();
}

// Prices the contracts first, first + stride, ... of a job that has one stage, with dt = h^2 / 3.
template <int D, bool Derivatives>
HOC void european(Team& team, const Job& job, int first, int stride, Arena arena) {
  constexpr int DEGREES = Derivatives ? 3 : 1, RESULTS = Derivatives ? (D + 1) * (D + 2) / 2 : 1;
  const int n = (int)job.stages[0].points, pitch = (n + 2 * MARGIN + 7) / 8 * 8;
  const Grid<D> grid{n, pitch, 0, job.stages[0].h};
  double* cubics = arena.take(DEGREES * pitch * CELL_FIELDS);
  march_weights(team, grid, (int)job.stages[0].steps, DEGREES, arena, cubics);
  double* power = arena.take(D * pitch);
  double* tails = arena.take(DEGREES * (D + 1) * pitch);
  double* partial = arena.take(RESULTS * team.size);

  for (int number = first; number < job.count; number += stride) {
    const Contract& contract = job.contracts[number];
    Pencil<D> pencil;
    pencil.prepare(team, contract, grid, power);
    team.sync();
    integrate_tails(team, contract, pencil, grid.h, DEGREES, cubics, tails);
    team.sync();

    const int lines1 = D > 1 ? lines_per_cell(grid.h, contract.spacing[0]) : 1;
    const int lines2 = D > 2 ? lines_per_cell(grid.h, contract.spacing[1]) : 1;
    const int across = D > 1 ? pencil.cells * lines1 : 1, deep = D > 2 ? pencil.cells * lines2 : 1;
    const double gap1 = 1.0 / lines1, fix1 = moment_fix(0, lines1);
    const double gap2 = 1.0 / lines2, fix2 = moment_fix(0, lines2);
    double totals[RESULTS] = {};
    team.each(across * deep, [&](int index) {
      if (team.cancelled()) return;
      double factor[3][DEGREES] = {};
      const auto place = [&](int position, int lines, double gap, double fix, double* weights) {
        const int cell = position / lines, line = position % lines;
        HOC_UNROLL
        for (int order = 0; order < DEGREES; ++order) {
          const double* cubic = cubics + (order * pitch + cell) * CELL_FIELDS;
          weights[order] = cubic_at(cubic, line * gap) * gap + (line == 0 ? fix * cubic[4] : 0);
        }
        return grid.x(position * gap - MARGIN);
      };
      const double x1 = D > 1 ? place(D > 2 ? index % across : index, lines1, gap1, fix1, factor[1]) : 0;
      const double x2 = D > 2 ? place(index / across, lines2, gap2, fix2, factor[2]) : 0;
      const Line<D> line(pencil, contract, x1, x2);
      line.each_change(n / 2 + MARGIN, [&](int cell, double fraction, int before, int after) {
        const Jump<D> jump(line, before, after);
        HOC_UNROLL
        for (int order = 0; order < DEGREES; ++order) {
          HOC_UNROLL
          for (int k = 0; k <= D; ++k)
            factor[0][order] += jump.amount[k] * tails[(order * (D + 1) + k) * pitch + cell + 1];
        }
        if (cell < 0) return;
        const RestOfCell rest(pencil, jump, cell, fraction);
        HOC_UNROLL
        for (int order = 0; order < DEGREES; ++order)
          for (int g = 0; g < 4; ++g)
            factor[0][order] +=
                rest.weight[g] * cubic_at(cubics + (order * pitch + cell) * CELL_FIELDS, rest.node[g]);
      });
      HOC_UNROLL
      for (int r = 0; r < RESULTS; ++r) {
        double product = 1;
        HOC_UNROLL
        for (int axis = 0; axis < D; ++axis) product *= factor[axis][degree<D>(r, axis)];
        totals[r] += product;
      }
    });
    add_up(team, totals, partial, job.out + (long long)number * RESULTS);
  }
}
