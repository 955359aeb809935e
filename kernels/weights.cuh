// The weights that the transposed march gives to the payoff; transposed_march.cuh says why.

// For each degree and cell, the weights convolved with Phi4 as a cubic, then their fourth difference.
HOC_CONSTANT int CELL_FIELDS = 5;

template <int D>
HOC_APART void march_weights(Team& team, const Grid<D>& grid, int steps, int degrees, Arena arena, double* cubics) {
  const int n = grid.points, pitch = grid.pitch;
  double *now = arena.take(pitch), *next = arena.take(pitch), *gives = arena.take(pitch);
  // An edge keeps its value in the march, so in the transpose it only gathers weight.
  team.each(pitch, [&](int i) { gives[i] = grid.inner(i) ? 1. / 6 : 0; });
  for (int order = 0; order < degrees; ++order) {
    // Five-point differences at the spot.
    team.each(pitch, [&](int i) {
      const int o = i - n / 2, far = o * o;
      const double first = far == 1 ? 8 * o : far == 4 ? -o / 2 : 0;
      const double second = far == 0 ? -30 : far == 1 ? 16 : far == 4 ? -1 : 0;
      now[i] = order == 0 ? far == 0 : order == 1 ? first / (12 * grid.h) : second / (12 * grid.h * grid.h);
    });
    team.sync();
    for (int step = 0; step < steps && !team.cancelled(); ++step) {
      const auto spread = [&](long i) HOC_LAMBDA {
        const Pack weight = load(now + i), given = weight * load(gives + i);
        return Column<1>{{given}, {weight - 2 * given}, {given}};
      };
      team.whole_row(n, spread, [&](long i, const Pack* sides, const Pack* own, bool) HOC_LAMBDA {
        store(next + i, *sides + *own);
      });
      team.sync();
      swap_grids(now, next);
    }
    team.each(n + 2 * MARGIN - 1, [&](int cell) {
      const auto w = [&](int o) {
        const int i = cell - MARGIN + o;
        return i >= 0 && i < n ? now[i] : 0;
      };
      double* cubic = cubics + (order * pitch + cell) * CELL_FIELDS;
      phi4_cubic(w, cubic);
      cubic[4] = w(0) - (4 * (w(-1) + w(1)) - w(-2) - w(2)) / 6;
    });
    team.sync();
  }
}

// tails[degree][k][cell]: term k times the weights, integrated from the cell's start onwards.
template <int D>
HOC void integrate_tails(const Team& team, const Contract& contract, const Pencil<D>& pencil, double h, int degrees,
                         const double* cubics, double* tails) {
  team.each(degrees * (D + 1), [&](int entry) {
    const int order = entry / (D + 1), k = entry % (D + 1);
    double moment[4] = {0, 0, 0, 0};
    for (int g = 0; g < 4; ++g) {
      const double t = gauss_node(g);
      const double z = k < D ? contract.loadings[k][0] * h * t : 0;
      const double weight = gauss_weight(g) * (pencil.small ? small_exp(z) : exp(z));
      moment[0] += weight;
      moment[1] += weight * t;
      moment[2] += weight * t * t;
      moment[3] += weight * t * t * t;
    }
    double *tail = tails + entry * pencil.pitch, sum = 0;
    tail[pencil.cells] = 0;
    HOC_ROLLED
    for (int cell = pencil.cells - 1; cell >= 0; --cell) {
      const double* c = cubics + (order * pencil.pitch + cell) * CELL_FIELDS;
      const double part = c[0] * moment[0] + c[1] * moment[1] + c[2] * moment[2] + c[3] * moment[3];
      tail[cell] = sum += part * (k < D ? pencil.power[k * pencil.pitch + cell] : 1);
    }
  });
}
