// A contract's grids, and what a date does to them; gpu_hoc/scheme/adi/states.py is the twin.

template <int D>
struct AdiGrids {
  Team& team;
  Axis axes[D];
  Box<D> room;
  int size;
  double *slots, *spare[ADI_SPARE_GRIDS], *tile;
  int wholes = 0, claims = 0;  // in the even slots, and in the odd ones
  const Terms* terms = nullptr;

  // gpu_hoc/backends/tasks.py counts the same pieces. A later turn finds them as the one before has left them.
  HOC AdiGrids(Team& own, const Run& run, Arena arena) : team(own) {
    const int points[3] = {(int)run.points0, (int)run.points1, (int)run.points2};
    room = {{{0, round_up(points[0]) - 1}, {0, points[1] - 1}, {0, points[2] - 1}}, round_up(points[0]), 0};
    room.plane = room.pitch * points[1];
    size = room.plane * points[2] + 8;
    double* start = arena.take(8);
    slots = arena.take((long long)size * (int)run.slots);
    for (double*& grid : spare) grid = arena.take(size);
    int longest = 0;
    for (int k = 0; k < D; ++k) {
      axes[k].pitch = round_up(points[k]);
      axes[k].tables = arena.take(AXIS_TABLES * axes[k].pitch);
      longest = axes[k].pitch > longest ? axes[k].pitch : longest;
    }
    tile = arena.take(8 * longest);
    if (run.turn == 0) team.each((int)(arena.next - start), [&](int i) { start[i] = 0; });
    team.sync();
  }

  HOC double* slot(int number) const { return slots + (long long)number * size; }
  HOC bool live(int number) const { return number / 2 < (number % 2 ? claims : wholes); }
  HOC int slot_count() const { return 2 * (wholes > claims ? wholes : claims); }

  HOC Box<D> box(int claim) const {
    Box<D> nodes = room;
    for (int k = 0; k < D; ++k) nodes.range[k] = axes[k].ranges[claim];
    return nodes;
  }

  HOC bool on_wall(const int* node) const {
    bool found = false;
    HOC_UNROLL
    for (int k = 0; k < D; ++k) found = found || axes[k].on_wall(node[k]);
    return found;
  }

  HOC_APART void regrid(const Mesh& mesh, double level) {
    const int k = (int)mesh.axis, stride = room.stride(k);
    Axis& axis = axes[k];
    const Nodes old = axis;
    const Box<D> before[2] = {box(0), box(1)};
    (Nodes&)axis = Nodes(mesh, level);
    axis.place(team);
    team.sync();
    const double *starts = axis.row(Axis::SCRATCH), *weights = axis.row(Axis::SCRATCH + 1);
    const int pitch = axis.pitch;
    double* fresh = spare[0];
    HOC_ROLLED
    for (int claim = 0; claim < 2 && old.mesh; ++claim) {
      if (!live(claim)) continue;
      axis.interpolate_from(team, old, claim);
      team.sync();
      const Box<D> after = box(claim);
      HOC_ROLLED
      for (int number = claim; live(number); number += 2) {
        double* u = slot(number);
        after.each_node(team, [&](int place, const int* node) HOC_LAMBDA {
          const int i = k == 0 ? node[0] : k == 1 ? node[1] : node[2];
          const double* from = u + place + ((int)starts[i] - i) * stride;
          double sum = 0;
          HOC_UNROLL
          for (int n = 0; n < 6; ++n) sum += weights[n * pitch + i] * from[n * stride];
          fresh[place] = sum;
        });
        team.sync();
        before[claim].each_node(team, [&](int place, const int*) HOC_LAMBDA { u[place] = 0; });
        team.sync();
        after.each_node(team, [&](int place, const int*) HOC_LAMBDA { u[place] = fresh[place]; });
        team.sync();
      }
    }
  }

  // A slot that is not live is cleared, so that it is zero outside whatever box it has later.
  HOC_APART void keep(const Keep& live_states, int all) {
    wholes = (int)live_states.wholes, claims = (int)live_states.claims;
    HOC_ROLLED
    for (int number = 0; number < all; ++number)
      if (!live(number)) team.each(size, [&](int i) { slot(number)[i] = 0; });
    team.sync();
  }

  HOC_APART void pay(const Pay& pay) {
    const double* levels = list_of(pay);
    HOC_ROLLED
    for (int k = 0; k < D; ++k) {
      const Axis& axis = axes[k];
      const double lower = axis.position(levels[k]), upper = axis.position(levels[D + k]);
      const double cap = axis.position(levels[2 * D + k]);
      team.each(axis.points(), [&](int i) {
        axis.row(Axis::SCRATCH)[i] = soft_step(i - lower) - soft_step(i - upper);
        axis.row(Axis::SCRATCH + 1)[i] = soft_step(i - cap);
      });
    }
    team.sync();
    double* to = slot((int)pay.to);
    const double* source = slot((int)pay.source);
    const double keep = pay.keep, amount = pay.amount, factor = pay.factor;
    const Box<D> nodes = box((int)pay.to % 2);
    const double *inside = axes[0].row(Axis::SCRATCH), *capped = axes[0].row(Axis::SCRATCH + 1);
    nodes.each_row(team, [&](int j, int l) HOC_LAMBDA {
      const int node[3] = {0, j, l}, row = nodes.offset(j, l);
      double others_inside = 1, others_capped = 1;
      HOC_UNROLL
      for (int k = 1; k < D; ++k)
        others_inside *= axes[k].row(Axis::SCRATCH)[node[k]], others_capped *= axes[k].row(Axis::SCRATCH + 1)[node[k]];
      team.along(nodes.range[0].first, nodes.range[0].last + 1, [&](int i) HOC_LAMBDA {
        const double weight = others_inside * inside[i] - others_capped * capped[i];
        to[row + i] = keep * to[row + i] + weight * (amount + factor * source[row + i]);
      });
    });
    team.sync();
  }

  HOC_APART void settle(const Settle& settle) {
    const TermsNow<D> now(*terms, axes, 0);
    double* to = slot((int)settle.to);
    box((int)settle.to % 2).each_node(team, [&](int place, const int* node) {
      to[place] += settle.factor * (settle.digital ? now.digital(node) : now.smoothed(node, true));
    });
    team.sync();
  }

  // Calls emit(place, the positive part of `gain`), with its kink smoothed.
  template <class Emit>
  HOC void each_soft_gain(const Box<D>& nodes, const double* gain, Emit emit) {
    team.sync();
    nodes.each_node(team, [&](int place, const int* node) HOC_LAMBDA {
      double steepest = 0;
      HOC_UNROLL
      for (int k = 0; k < D; ++k) {
        const int reach = node[k] > nodes.range[k].first && node[k] < nodes.range[k].last ? nodes.stride(k) : 0;
        steepest = max_of(steepest, fabs(gain[place + reach] - gain[place - reach]) / 2);
      }
      emit(place, soft_ramp(gain[place], steepest));
    });
    team.sync();
  }

  // Slot 0 if it is live, and then slot 1 gives up what slot 0 gains. Otherwise slot 1.
  HOC_APART void exercise() {
    const TermsNow<D> now(*terms, axes, 0);
    const Box<D> nodes = box(!wholes);
    double *u = slot(!wholes), *gain = spare[0], *lift = spare[1];
    nodes.each_node(
        team, [&](int place, const int* node) { gain[place] = now.smoothed(node, false) - now.rebate - u[place]; });
    each_soft_gain(nodes, gain, [&](int place, double gained) { u[place] += lift[place] = gained; });
    if (wholes && claims) box(1).each_node(team, [&](int place, const int*) { slot(1)[place] -= lift[place]; });
    team.sync();
  }

  HOC_APART void redeem(const Redeem& redeem) {
    double *saving = spare[0], *saved = spare[1];
    HOC_ROLLED
    for (int pair = 0; pair < wholes; ++pair) {
      double *whole = slot(2 * pair), *claim = slot(2 * pair + 1);
      box(0).each_node(team, [&](int place, const int*) { saving[place] = whole[place] - redeem.amount; });
      each_soft_gain(box(0), saving, [&](int place, double gained) { whole[place] -= saved[place] = gained; });
      if (!claims) continue;
      box(1).each_node(team, [&](int place, const int*) { saving[place] += claim[place] - redeem.claim_amount; });
      each_soft_gain(box(1), saving, [&](int place, double gained) { claim[place] += saved[place] - gained; });
    }
  }

  HOC_APART void knock(const Knock& knock) {
    const Box<D> nodes = box(1);
    HOC_ROLLED
    for (int number = 1; live(number); number += 2) {
      double* u = slot(number);
      HOC_ROLLED
      for (int face = 0; face < 2 * D; ++face) {
        const int k = face / 2, side = face % 2, wall = axes[k].wall(side), inward = (side ? -1 : 1) * room.stride(k);
        if (!axes[k].walled(side) || list_of(knock)[face] == 0) continue;
        const double spacing = axes[k].row(Axis::SPACING)[wall], moment = list_of(knock)[face] / (spacing * spacing);
        each_on_face(nodes, face, [&](int place, const int*) {
          u[place + inward] -= moment * DIPOLE[0] * u[place];
          u[place + 2 * inward] -= moment * DIPOLE[1] * u[place];
        });
      }
      if (!knock.exercisable) {
        each_on_walls([&](int place, const int*) { u[place] = 0; });
      } else {
        const TermsNow<D> now(*terms, axes, 0);
        each_on_walls([&](int place, const int* node) { u[place] = now.on_wall(node); });
      }
    }
  }

  template <class Body>
  HOC void each_on_face(Box<D> nodes, int face, Body body) {
    const int wall = axes[face / 2].wall(face % 2);
    nodes.range[face / 2] = {wall, wall};
    nodes.each_node(team, body);
    team.sync();
  }

  // A node on two walls is met twice.
  template <class Body>
  HOC void each_on_walls(Body body) {
    HOC_ROLLED
    for (int face = 0; face < 2 * D; ++face)
      if (axes[face / 2].walled(face % 2)) each_on_face(box(1), face, body);
  }

  // Adds a slot's value, gradient and upper Hessian at the point y to `out`.
  HOC_APART void read(int claim, const double* y, double* out) const {
    double weights[3][3][7] = {{{1}}, {{1}}, {{1}}};
    int start[3] = {0, 0, 0};
    HOC_ROLLED
    for (int k = 0; k < D; ++k) {
      const Axis& axis = axes[k];
      if (claim && (y[k] <= axis.mesh->lower || y[k] >= axis.mesh->upper)) return;
      const Stretched here(*axis.mesh, y[k]);
      const double position = (here.value - axis.origin) / axis.cell, density = here.first / axis.cell;
      start[k] = clamped((int)floor(position + 0.5) - 3, axis.ranges[claim].first, axis.ranges[claim].last - 6);
      HOC_ROLLED
      for (int n = 0; n < 7; ++n) {
        const Lagrange weight(7, n, position - start[k]);
        weights[k][0][n] = weight.value, weights[k][1][n] = weight.first * density;
        weights[k][2][n] = weight.second * density * density + weight.first * here.second / axis.cell;
      }
    }
    const double* u = slot(claim) + start[0] + room.offset(start[1], start[2]);
    // The two axes along which a result is a derivative; -1 for none.
    const auto add = [&](int a, int b) {
      const double *w0 = weights[0][(a == 0) + (b == 0)], *w1 = weights[1][(a == 1) + (b == 1)];
      const double* w2 = weights[2][(a == 2) + (b == 2)];
      double sum = 0;
      HOC_ROLLED
      for (int row = 0; row < cube<D - 1>(7); ++row) {
        double along = 0;
        for (int n = 0; n < 7; ++n) along += w0[n] * u[room.offset(row % 7, row / 7) + n];
        sum += along * w1[row % 7] * w2[row / 7];
      }
      *out++ += sum;
    };
    HOC_ROLLED
    for (int a = -1; a < D; ++a) {
      HOC_ROLLED
      for (int b = a; b < D; ++b) add(a, b);
    }
  }
};
