// The transposes of a march's steps and of its changes of grid; march.cuh beside this says why.

// Expectations of what the holder receives: of each holding times x and times t, and of the slope in the interest.
template <int D, class T>
struct Receipts {
  T by_place[D][D] = {}, by_time[D] = {}, by_interest = {};

  // `moment` is the amount times x along axis 0.
  HOC void add(int k, T amount, T moment, double x1, double x2, double t) {
    by_place[k][0] += moment, by_time[k] += amount * t;
    if constexpr (D > 1) by_place[k][1] += amount * x1;
    if constexpr (D > 2) by_place[k][2] += amount * x2;
  }

  // Adds to the slopes: in each loading by rows, and last in the interest. A holding's drift keeps its forward.
  template <class Sum>
  HOC void into(const Contract& contract, double* slopes, Sum sum) const {
    HOC_UNROLL
    for (int entry = 0; entry < D * D; ++entry) {
      const int k = entry / D, axis = entry % D;
      slopes[entry] += sum(by_place[k][axis] - contract.loadings[k][axis] * by_time[k]);
    }
    slopes[D * D] += sum(by_interest);
  }
};

// The holder's choice at one time, for a payoff of this signed kind.
template <int D, int Kind>
struct Stopping {
  const Contract& contract;
  const Grid<D>& grid;
  const double* terms;
  const double dt;
  const Yields<D> yields;
  Receipts<D, Pack>& receipts;

  // Inside rows(): takes what is exercised from the chances of reaching a row's nodes.
  HOC void on_row(const Team& team, double* chances, const Mark* marks, const double* amounts, double t, int j,
                  int l) const {
    const Obstacle<D> row = Obstacle<D>(amounts, grid, terms).on_row(j, l);
    Pack received[D] = {}, moment[D] = {}, stopped_in_all = {}, by_cost_in_all = {};
    const auto stops = [&](long i) HOC_LAMBDA { return any_mark(marks + i) & any_lane_is_not_zero(load(chances + i)); };
    const bool any = team.packs_where(grid.points, stops, [&](long i) HOC_LAMBDA {
      const Choice<D> choice(load_marks(marks + i) * (1 / WHOLE_MARK));
      const Pack chance = load(chances + i), stopped = chance * choice.share, by_cost = 2 * chance * choice.by_cost;
      const Pack x = grid.x((double)i + lane_numbers());
      store(chances + i, chance - stopped);
      stopped_in_all += stopped, by_cost_in_all += by_cost;
      Pack term[D], leader;
      HOC_UNROLL
      for (int k = 0; k < D; ++k) {
        term[k] = row.amount[k] * load(terms + k * D * grid.pitch + i);
        leader = k ? combined<Kind>(leader, term[k]) : term[k];
      }
      Pack unclaimed = Pack{} + 1;
      HOC_UNROLL
      for (int k = 0; k < D; ++k) {
        Pack amount = term[k] * (stopped + by_cost * yields.share[k]);
        if constexpr (Kind != UnderlyingKind::SUM) {
          const Pack leads = term[k] == leader ? unclaimed : Pack{};
          amount *= leads, unclaimed -= leads;
        }
        received[k] += amount, moment[k] += amount * x;
      }
    });
    if (!any) return;
    HOC_UNROLL
    for (int k = 0; k < D; ++k) receipts.add(k, received[k], moment[k], grid.x(j), grid.x(l), t);
    receipts.by_interest += row.amount[D] * (by_cost_in_all * (dt / 2 - t * yields.share[D]) - t * stopped_in_all);
  }
};

// The choice that the march made last in a stage, at time t.
template <int D, int Kind>
HOC_APART void stop_at(Team& team, const Stopping<D, Kind>& stopping, const Mark* tape, double t, double* chances) {
  const Grid<D>& grid = stopping.grid;
  const Obstacle<D> obstacle(stopping.contract, grid, stopping.terms, t);
  grid.each_row(team, [&](int j, int l) {
    stopping.on_row(team, chances + grid.offset(j, l), tape + grid.on_tape(0, j, l), obstacle.amount, t, j, l);
  });
  team.sync();
}

// The transpose of filter_across: a row on an edge keeps all of its own, and gives nothing to its neighbour.
template <int D, int Rows>
struct SpreadAcross {
  long across[Rows + 2], deep[2];
  double gives[Rows + 2], keeps[Rows], by_plane[3];

  HOC SpreadAcross(const Grid<D>& grid, int j, int l) {
    HOC_UNROLL
    for (int r = 0; r < Rows + 2; ++r) {
      // A band of several rows is clear of the edges.
      const bool inner = (Rows > 1 && r > 0 && r <= Rows) || grid.inner(j + r - 1);
      gives[r] = inner, across[r] = inner ? (r - 1) * (long)grid.pitch : 0;
      if (r > 0 && r <= Rows) keeps[r - 1] = inner ? 4 : 6;
    }
    by_plane[0] = grid.inner(l - 1), by_plane[1] = grid.inner(l) ? 4 : 6, by_plane[2] = grid.inner(l + 1);
    deep[0] = grid.inner(l - 1) ? -grid.plane : 0, deep[1] = grid.inner(l + 1) ? grid.plane : 0;
  }

  HOC Column<Rows> column(const double* first, Pack to_neighbours, Pack to_itself) const {
    Pack rows[Rows + 2];
    HOC_UNROLL
    for (int r = 0; r < Rows + 2; ++r) {
      const double* p = first + (D > 1 ? across[r] : 0);
      rows[r] =
          D > 2 ? by_plane[0] * load(p + deep[0]) + by_plane[1] * load(p) + by_plane[2] * load(p + deep[1]) : load(p);
    }
    Column<Rows> result;
    HOC_UNROLL
    for (int r = 0; r < Rows; ++r) {
      const Pack sum = D > 1 ? gives[r] * rows[r] + gives[r + 2] * rows[r + 2] + keeps[r] * rows[r + 1] : rows[r + 1];
      result.to_previous[r] = result.to_next[r] = sum * to_neighbours;
      result.own[r] = sum * to_itself;
    }
    return result;
  }
};

// The transpose of filter_steps: `steps` steps on from time t. With Stops, each ends with the choice that the tape
// has one step before the last, going back from `tape`.
template <int D, int Kind, bool Stops>
HOC_APART void spread_steps(Team& team, const Stopping<D, Kind>& stopping, double* taps, const Mark* tape, double t,
                            int steps, double* even, double* odd) {
  const Grid<D> grid = stopping.grid;
  double* amounts = taps + 3 * grid.pitch;
  if (Stops) tabulate_amounts<D>(team, stopping.contract, t, stopping.dt, steps, amounts);
  team.sweeps<D, BAND>(steps, grid.points, [&](int step, int j, int l, auto count) HOC_LAMBDA {
    constexpr int ROWS = decltype(count)::value;
    const double* row = (step & 1 ? odd : even) + grid.offset(j, l);
    double* result = (step & 1 ? even : odd) + grid.offset(j, l);
    const SpreadAcross<D, ROWS> spread(grid, j, l);
    team.neighbours<ROWS>(
        grid.points,
        [&](long i) HOC_LAMBDA { return spread.column(row + i, load(taps + i), load(taps + grid.pitch + i)); },
        [&](long i, const Pack* sides, const Pack* centre, bool) HOC_LAMBDA {
          HOC_UNROLL
          for (int r = 0; r < ROWS; ++r) store(result + r * grid.pitch + i, sides[r] + centre[r]);
        });
    if constexpr (Stops) {
      HOC_ROLLED
      for (int r = 0; r < ROWS; ++r)
        stopping.on_row(team, result + r * grid.pitch, tape + grid.on_tape(-1 - step, j + r, l),
                        amounts + step * (D + 1), t + (step + 1) * stopping.dt, j + r, l);
    }
  });
}

// The transpose of regrid: from the grid of a stage to that of the one before it, nearer to maturity.
template <int D>
HOC_APART void regrid_back(Team& team, const Grid<D>& grid, const Stage& stage, double*& chances, double*& spare) {
  const int n = grid.points, wide = (int)stage.points, shift = wide / 2 - n / 2, padded = (wide + 7) / 8 * 8;
  const bool doubles = stage.h > grid.h;
  const auto within = [&](int node) { return node >= 0 && node < n; };
  const auto finer = [&](int node) { return 2 * (node - wide / 2) + n / 2; };
  const auto weight = [](int offset) { return offset == 0 ? 1 : offset * offset == 1 ? 9. / 16 : -1. / 16; };
  for (int axis = 0; axis < (doubles ? D : 1); ++axis) {
    // A plain crop moves all axes in one pass.
    const int done = doubles ? axis : D;
    const int across = done >= 1 ? wide : n, deep = done >= 2 ? wide : n;
    team.rows(D > 1 ? across : 1, D > 2 ? deep : 1, [&](int j, int l) {
      const double* from = chances + grid.offset(j, l);
      double* to = spare + grid.offset(j, l);
      const auto each_tap = [](auto body) { body(-3), body(-1), body(0), body(1), body(3); };
      if (!doubles) {
        const bool kept = (D < 2 || within(j - shift)) && (D < 3 || within(l - shift));
        const int back = shift * (1 + grid.offset(D > 1, D > 2));
        team.along(0, padded, [&](int i) { to[i] = kept && within(i - shift) ? from[i - back] : 0; });
      } else if (axis == 0) {
        team.along(0, padded, [&](int i) {
          const int fine = finer(i);
          double sum = 0;
          if (fine >= 3 && fine < n - 3)
            each_tap([&](int o) { sum += weight(o) * from[fine + o]; });
          else if (i < wide && fine >= -3 && fine < n + 3)
            each_tap([&](int o) { sum += within(fine + o) ? weight(o) * from[fine + o] : 0; });
          to[i] = sum;
        });
      } else {
        const int node = axis == 1 ? j : l, fine = finer(node);
        team.along(0, padded, [&](int i) { to[i] = 0; });
        each_tap([&](int o) {
          const double* row = from + (fine + o - node) * grid.stride(axis);
          if (within(fine + o)) team.along(0, padded, [&](int i) { to[i] += weight(o) * row[i]; });
        });
      }
    });
    team.sync();
    swap_grids(chances, spare);
  }
}
