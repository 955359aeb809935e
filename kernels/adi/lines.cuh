// Tridiagonal solves and first differences along the axes of a box of nodes.

// A CPU solves a cache line's worth of lines side by side, and a GPU's thread one.
HOC_CONSTANT int ABREAST = PACK > 1 ? 8 : 1;

// The nodes on which a state lives. Axis 0 is contiguous, and the state is zero on the rest of its grid.
template <int D>
struct Box {
  Range range[3];
  int pitch, plane;

  HOC int stride(int axis) const { return axis == 0 ? 1 : axis == 1 ? pitch : plane; }
  HOC int offset(int j, int l) const { return j * pitch + l * plane; }
  // Along axis 0, widened to whole runs of lines abreast.
  HOC int start() const { return range[0].first / ABREAST * ABREAST; }
  HOC int end() const { return (range[0].last / ABREAST + 1) * ABREAST; }

  template <class Body>
  HOC void each_row(const Team& team, Body body) const {
    team.rows(range[1].count(), range[2].count(),
              [&](int j, int l) HOC_LAMBDA { body(range[1].first + j, range[2].first + l); });
  }

  // Inside each_row: calls body(i) for the first node of each Pack.
  template <class Body>
  HOC void each_pack(const Team& team, Body body) const {
    team.along(range[0].first / PACK, range[0].last / PACK + 1, [&](int pack) HOC_LAMBDA { body(pack * PACK); });
  }

  // Calls body(place, node), where node[axis] is the index along each axis.
  template <class Body>
  HOC void each_node(const Team& team, Body body) const {
    each_row(team, [&](int j, int l) HOC_LAMBDA {
      team.along(range[0].first, range[0].last + 1, [&](int i) HOC_LAMBDA {
        const int node[3] = {i, j, l};
        body(offset(j, l) + i, node);
      });
    });
  }
};

// Thomas's algorithm on `Packs` Packs of lines. `middle` holds the forward sweep, and may be `from` or `to`.
// Calls emit(i, pack, solution).
template <int Packs, class Emit>
HOC void solve_abreast(const double* table, Range range, const double* from, long stride, double* middle,
                       long middle_stride, Emit emit) {
  Pack before[Packs], here[Packs], swept[Packs];
  HOC_UNROLL
  for (int p = 0; p < Packs; ++p) before[p] = swept[p] = Pack{}, here[p] = load(from + range.first * stride + p * PACK);
  HOC_ROLLED
  for (long i = range.first; i <= range.last; ++i) {
    const double *row = table + 5 * i, *ahead = from + (i < range.last ? i + 1 : i) * stride;
    HOC_UNROLL
    for (int p = 0; p < Packs; ++p) {
      const Pack next = load(ahead + p * PACK);
      swept[p] = (row[0] * before[p] + row[1] * here[p] + row[2] * next) - row[3] * swept[p];
      before[p] = here[p], here[p] = next;
      store(middle + i * middle_stride + p * PACK, swept[p]);
    }
  }
  HOC_ROLLED
  for (long i = range.last; i >= range.first; --i) {
    const double upper = table[5 * i + 4];
    HOC_UNROLL
    for (int p = 0; p < Packs; ++p) {
      swept[p] = load(middle + i * middle_stride + p * PACK) - upper * swept[p];
      emit(i, p, swept[p]);
    }
  }
}

// The same on one contiguous line.
HOC void solve_line(const double* table, Range range, const double* from, double* to) {
  double before = 0, here = from[range.first], swept = 0;
  HOC_ROLLED
  for (int i = range.first; i <= range.last; ++i) {
    const double *row = table + 5 * i, next = from[i < range.last ? i + 1 : i];
    to[i] = swept = (row[0] * before + row[1] * here + row[2] * next) - row[3] * swept;
    before = here, here = next;
  }
  HOC_ROLLED
  for (int i = range.last; i >= range.first; --i) to[i] = swept = to[i] - table[5 * i + 4] * swept;
}

// Along axis 0. Rows are turned into the columns of `tile`, so that they can be solved abreast: a few at a time on a
// CPU, and all of them on a GPU, whose tile is a whole grid.
template <int D>
HOC_APART void solve_rows(Team& team, const Box<D>& box, const double* table, const double* from, double* to,
                          double* tile) {
  const int across = box.range[1].count(), rows = across * box.range[2].count();
  const auto place = [&](int row) {
    if (D < 3) return box.offset(box.range[1].first + row, 0);
    return box.offset(box.range[1].first + row % across, box.range[2].first + row / across);
  };
  if constexpr (D == 1) {
    team.each(1, [&](int) { solve_line(table, box.range[0], from, to); });
  } else if constexpr (PACK == 1) {
    // A warp moves a few neighbours of each of a few rows, which lie together on both sides.
    const auto turn = [&](auto move) HOC_LAMBDA {
      team.rows(rows, 1, [&](int row, int) HOC_LAMBDA {
        const int start = place(row);
        team.along(box.range[0].first, box.range[0].last + 1,
                   [&](int i) HOC_LAMBDA { move(start + i, i * rows + row); });
      });
    };
    turn([&](int in_grid, int in_tile) HOC_LAMBDA { store(tile + in_tile, load(from + in_grid)); });
    team.sync();
    team.each(rows, [&](int row) HOC_LAMBDA {
      double* const line = tile + row;
      solve_abreast<1>(table, box.range[0], line, rows, line, rows,
                       [=](long i, int, Pack x) HOC_LAMBDA { store(line + i * rows, x); });
    });
    team.sync();
    turn([&](int in_grid, int in_tile) HOC_LAMBDA { store(to + in_grid, load(tile + in_tile)); });
  } else {
    for (int first = 0; first < rows; first += ABREAST) {
      int places[ABREAST];
      for (int r = 0; r < ABREAST; ++r) places[r] = place(first + r < rows ? first + r : rows - 1);
      const auto turn = [&](auto read, auto write) HOC_LAMBDA {
        for (int i = box.start(); i < box.end(); i += PACK)
          for (int r = 0; r < ABREAST; r += PACK) {
            Pack square[PACK];
            HOC_UNROLL
            for (int k = 0; k < PACK; ++k) square[k] = load(read(i, r, k));
            transpose(square);
            HOC_UNROLL
            for (int k = 0; k < PACK; ++k) store(write(i, r, k), square[k]);
          }
      };
      const auto in_tile = [&](int i, int r, int k) HOC_LAMBDA { return tile + (i + k) * ABREAST + r; };
      turn([&](int i, int r, int k) HOC_LAMBDA { return from + places[r + k] + i; }, in_tile);
      solve_abreast<ABREAST / PACK>(table, box.range[0], tile, ABREAST, tile, ABREAST,
                                    [=](long i, int p, Pack x) HOC_LAMBDA { store(tile + i * ABREAST + p * PACK, x); });
      turn(in_tile, [&](int i, int r, int k) HOC_LAMBDA { return to + places[r + k] + i; });
    }
  }
  team.sync();
}

// Along axis 1 or 2. With `Adds`, `factor` times the solution is added to `to`. `spare` is a grid on a GPU, and
// a tile on a CPU.
template <int D, bool Adds>
HOC_APART void solve_columns(Team& team, const Box<D>& box, int axis, const double* table, const double* from,
                             double* to, double factor, double* spare) {
  const Range other = box.range[3 - axis], along = box.range[axis];
  const int runs = (box.end() - box.start()) / ABREAST;
  const long stride = box.stride(axis);
  team.each(runs * other.count(), [&](int line) HOC_LAMBDA {
    const int place = box.start() + line % runs * ABREAST + (other.first + line / runs) * box.stride(3 - axis);
    double* target = to + place;
    solve_abreast<ABREAST / PACK>(table, along, from + place, stride, PACK > 1 ? spare : spare + place,
                                  PACK > 1 ? ABREAST : stride, [=](long i, int p, Pack x) HOC_LAMBDA {
                                    double* at = target + i * stride + p * PACK;
                                    store(at, Adds ? load(at) + factor * x : x);
                                  });
  });
  team.sync();
}

// The first difference across the rows, at one node of axis 1 or 2.
struct Across {
  double weight[3];
  long reach[3];

  template <int D>
  HOC Across(const Box<D>& box, const Axis* axes, int axis, int claim, int node, double factor) {
    HOC_UNROLL
    for (int k = 0; k < 3; ++k) {
      const double own = axes[axis].differences(claim)[k * axes[axis].pitch + node];
      weight[k] = factor * own;
      reach[k] = own == 0 ? 0 : (k + 1) * box.stride(axis);
    }
  }

  HOC Pack of(const double* u) const {
    return weight[0] * (load(u + reach[0]) - load(u - reach[0])) +
           weight[1] * (load(u + reach[1]) - load(u - reach[1])) +
           weight[2] * (load(u + reach[2]) - load(u - reach[2]));
  }
};

// Adds `factor` times the mixed derivatives of u to `to`. `correlation` is for the pairs 01, 02 and 12.
template <int D>
HOC_APART void add_mixed(Team& team, const Box<D>& box, const Axis* axes, int claim, const double* correlation,
                         double factor, const double* u, double* to, double* along_rows, double* in_planes) {
  const double* weights = axes[0].differences(claim);
  const int pitch = axes[0].pitch;
  const double rho02 = correlation[1];
  box.each_row(team, [&](int j, int l) HOC_LAMBDA {
    const int row = box.offset(j, l);
    const Across across(box, axes, 1, claim, j, correlation[2]);
    team.spans(u + row, box.range[0].first, box.range[0].last, [&](int i, const Pack* span) HOC_LAMBDA {
      const Pack change =
          load(weights + i) * span[0] + load(weights + pitch + i) * span[1] + load(weights + 2 * pitch + i) * span[2];
      store(along_rows + row + i, change);
      if constexpr (D == 3) store(in_planes + row + i, rho02 * change + across.of(u + row + i));
    });
  });
  team.sync();
  box.each_row(team, [&](int j, int l) HOC_LAMBDA {
    const int row = box.offset(j, l);
    const Across across(box, axes, 1, claim, j, factor * correlation[0]),
        deep(box, axes, D - 1, claim, D > 2 ? l : j, factor);
    box.each_pack(team, [&](int i) HOC_LAMBDA {
      Pack sum = load(to + row + i) + across.of(along_rows + row + i);
      if constexpr (D == 3) sum += deep.of(in_planes + row + i);
      store(to + row + i, sum);
    });
  });
  team.sync();
}
