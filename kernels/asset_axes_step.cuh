// One Crank-Nicolson step in asset axes: the nine-point system, solved by Chebyshev iteration,
// which needs bounds on the spectrum but no inner products.

// One side of the step: nine weights inside, and three along the edges that follow each axis.
struct Operator {
  double inner[3][3];  // [offset on axis 1][offset on axis 0]
  double edge[2][3];

  // Inside rows(): calls emit(node, this operator applied to x) along row j; with Sizes, both in
  // absolute value. Corners are identity rows, and the row's padding gets zero.
  template <bool Sizes, class Emit>
  HOC void on_row(const Team& team, const Grid<2>& grid, const double* masks, const double* x, int j, Emit emit) const {
    const auto f = [](auto v) { return Sizes ? (v < 0 ? -v : v) : v; };
    const long start = j * grid.pitch, pitch = grid.pitch;
    const double* row = x + start;
    const auto finish = [&](long i, Pack inside, bool end, auto on_edge) {
      if (end) inside = load(masks + i) * inside + load(masks + pitch + i) * on_edge();
      emit(start + i, inside);
    };
    const auto down = [&](long i, double above, double level, double below) {
      return f(above) * f(load(row + i - pitch)) + f(level) * f(load(row + i)) + f(below) * f(load(row + i + pitch));
    };
    if (grid.inner(j))
      team.neighbours<1>(
          grid.points,
          [&](long i) {
            return Column<1>{{down(i, inner[0][2], inner[1][2], inner[2][2])},
                             {down(i, inner[0][1], inner[1][1], inner[2][1])},
                             {down(i, inner[0][0], inner[1][0], inner[2][0])}};
          },
          [&](long i, const Pack* sides, const Pack* own, bool end) {
            finish(i, *sides + *own, end, [&] { return down(i, edge[1][0], edge[1][1], edge[1][2]); });
          });
    else
      team.neighbours<1>(
          grid.points,
          [&](long i) {
            const Pack here = f(load(row + i));
            return Column<1>{{f(edge[0][2]) * here}, {f(edge[0][1]) * here}, {f(edge[0][0]) * here}};
          },
          [&](long i, const Pack* sides, const Pack* own, bool end) {
            finish(i, *sides + *own, end, [&] { return f(load(row + i)); });
          });
  }
};

// Chebyshev rounds taken in one pass over the grid.
HOC_CONSTANT int TILE_ROUNDS = 6;

struct AssetAxesStep {
  const Operator* sides;  // implicit, then explicit
  double* masks;          // a row that marks the inner nodes, a row that marks the two ends, then scratch
  double centre, ratio;   // of the spectrum, and its half-width over that
  int rounds;

  // Returns false if the implicit side is not positive, so that the iteration cannot converge.
  HOC bool prepare(Team& team, const Contract& c, const Grid<2>& grid, double dt, double* tables) {
    masks = tables;
    team.each(grid.pitch, [&](int i) {
      masks[i] = grid.inner(i);
      masks[grid.pitch + i] = i == 0 || i == grid.points - 1;
    });
    double* memory = tables + 3 * grid.pitch;
    sides = (const Operator*)memory;
    team.each(15, [&](int entry) {
      double mass, stiffness;
      const bool inside = entry < 9;
      stencil_entry(grid.h, c.correlation, c.drift[entry >= 12], c.drift[1], inside, c.compact, entry % 3 - 1,
                    inside ? entry / 3 - 1 : 0, mass, stiffness);
      memory[entry] = mass + dt / 2 * stiffness;
      memory[15 + entry] = mass - dt / 2 * stiffness;
    });
    team.sync();
    // The real part of the symbol, sampled; it is linear in each frequency's cosine and sine.
    const Operator& a = sides[0];
    double low = 1, high = 1;
    for (int axis = 0; axis < 2; ++axis) {
      low = fmin(low, 2 * a.edge[axis][1] - 1);
      high = fmax(high, 2 * a.edge[axis][1] - 1);
    }
    const double rising = a.inner[0][0] + a.inner[2][2], falling = a.inner[0][2] + a.inner[2][0];
    for (int sample = -32; sample <= 32; ++sample) {
      const double cosine = sample / 32.0;
      const double mean = a.inner[1][1] + (a.inner[1][0] + a.inner[1][2]) * cosine;
      const double even = a.inner[0][1] + a.inner[2][1] + (rising + falling) * cosine;
      const double swing = sqrt(even * even + (rising - falling) * (rising - falling) * (1 - cosine * cosine));
      low = fmin(low, mean - swing);
      high = fmax(high, mean + swing);
    }
    centre = (0.99 * low + 1.01 * high) / 2;
    ratio = (1.01 * high - 0.99 * low) / (2 * centre);
    rounds = 4;
    return low > 0;
  }

  // Advances u. `older` holds the step before, which gives the first guess.
  // Returns false if the true residual does not come down to rounding.
  HOC_WHOLE bool advance(Team& team, const Grid<2> grid, int step, double*& u, double*& older, double*& spare,
                         double* rhs, double* bound) {
    const bool warm = step > 0, review = step < 8 || step % 8 == 0;
    const double* marks = masks;
    double *x = older, *other = spare, *omegas = masks + 2 * grid.pitch;
    const double *now = u, gain = 1 / centre, squared = ratio * ratio;
    {
      const Operator right = sides[1];
      grid.each_row(team, [&](int j, int) {
        right.on_row<false>(team, grid, marks, now, j, [&](long at, Pack value) {
          const Pack guess = warm ? 2 * load(now + at) - load(x + at) : load(now + at);
          store(rhs + at, value);
          store(x + at, guess);
          store(other + at, guess);
        });
      });
    }
    const Operator left = sides[0];
    // Values span many orders of magnitude, so each residual is held to the values around it.
    if (review) {
      const double floor = fmax(centre, 1.0);
      grid.each_row(team, [&](int j, int) {
        left.on_row<true>(team, grid, marks, now, j,
                          [&](long at, Pack value) { store(bound + at, 2e-14 * (floor + value)); });
      });
    }
    const int most = 200 + (int)(100 / sqrt(1 - squared));
    // A check costs as much as a round, so start with what the last step needed.
    if (review && rounds > 1) --rounds;
    double omega = 1;
    for (int done = 0;; rounds += 1 + rounds / 8) {
      while (done < rounds) {
        const int count = rounds - done < TILE_ROUNDS ? rounds - done : TILE_ROUNDS;
        for (int round = 0; round < count; ++round, ++done) {
          if (team.rank == 0) omegas[round] = omega;
          omega = 1 / (1 - squared * (done == 0 ? 0.5 : omega / 4));
        }
        team.sync();
        team.sweeps<2, 1>(count, grid.points, [&](int round, int j, int, Count<1>) {
          const double *from = round & 1 ? other : x, weight = omegas[round];
          double* to = round & 1 ? x : other;
          left.on_row<false>(team, grid, marks, from, j, [&](long at, Pack value) {
            const Pack old = load(to + at);
            store(to + at, old + weight * (load(from + at) - old + gain * (load(rhs + at) - value)));
          });
        });
        if (count & 1) swap_grids(x, other);
      }
      Pack misses = {};
      grid.each_row(team, [&](int j, int) {
        left.on_row<false>(team, grid, marks, x, j, [&](long at, Pack value) {
          const Pack residual = load(rhs + at) - value;
          misses = larger(residual, -residual) <= load(bound + at) ? misses : misses + 1;
        });
      });
      if (!team.any(lane_sum(misses) > 0)) break;
      if (rounds > most || team.cancelled()) return false;
    }
    older = u;
    u = x;
    spare = other;
    return true;
  }
};
