// The nodes along one asset's axis; gpu_hoc/scheme/adi/axis.py is the twin.

// An instruction is its kind, its size, its record, and then the record's list of numbers.
template <class Record>
HOC const double* list_of(const Record& record) {
  return (const double*)(&record + 1);
}

template <class Record>
HOC int list_length(const Record& record) {
  return (int)((const double*)&record)[-1] - (int)(sizeof(Record) / sizeof(double));
}

HOC int round_up(int count) { return (count + 7) / 8 * 8; }

// The integral of Phi4 up to u.
HOC double soft_step(double u) {
  if (!(fabs(u) < 3)) return u > 0;
  const auto fourth = [&](double knot) {
    const double d = positive(knot - fabs(u));
    return d * d * d * d;
  };
  const double beyond = (39 * fourth(1) + fourth(3) - 12 * fourth(2)) * (-1. / 144);
  return u > 0 ? 1 - beyond : beyond;
}

HOC double phi4_at(double u) {
  const auto third = [&](double knot) {
    const double d = positive(knot - fabs(u));
    return d * d * d;
  };
  return (12 * third(2) - third(3) - 39 * third(1)) * (1. / 36);
}

// What smoothing adds to max(value, 0).
HOC double kink_correction(double value, double step) { return soft_ramp(value, step) - positive(value); }

// The weight of node k of `count` in the interpolant at t, and in its first two derivatives.
struct Lagrange {
  double value = 1, first = 0, second = 0;

  HOC Lagrange(int count, int k, double t) {
    double denominator = 1;
    for (int j = 0; j < count; ++j) {
      if (j == k) continue;
      second = second * (t - j) + 2 * first;
      first = first * (t - j) + value;
      value *= t - j;
      denominator *= k - j;
    }
    const double scale = 1 / denominator;
    value *= scale, first *= scale, second *= scale;
  }
};

// The coordinate in which nodes are evenly spaced, and its first two derivatives in y.
struct Stretched {
  double value = 0, first = 0, second = 0;

  HOC Stretched(const Mesh& mesh, double y) {
    const double* cluster = list_of(mesh);
    HOC_ROLLED
    for (int c = list_length(mesh); c > 0; c -= 3, cluster += 3) {
      const double z = (y - cluster[0]) / cluster[1], root = sqrt(1 + z * z), size = log(fabs(z) + root);
      const double density = cluster[2] / (cluster[1] * root);
      value += cluster[2] * (z < 0 ? -size : size);
      first += density;
      second -= density * z / (cluster[1] * root * root);
    }
  }
};

// Newton's method inside a bracket, from the point that the first cluster alone would give.
HOC_APART double unstretched(const Mesh& mesh, double target) {
  const double* main = list_of(mesh);
  const double rise = exp(target / main[2]);
  double y = main[0] + main[1] * (rise - 1 / rise) / 2;
  if (list_length(mesh) == 3) return y;
  double low = -FARTHEST_NODE, high = FARTHEST_NODE, last = 4 * FARTHEST_NODE;
  y = max_of(low, min_of(high, y));
  HOC_ROLLED
  for (int round = 0; round < 200; ++round) {
    const Stretched here(mesh, y);
    const double miss = here.value - target, newton = y - miss / here.first;
    if (fabs(miss) < 1e-9) return newton;
    (miss > 0 ? high : low) = y;
    const double next = newton > low && newton < high && 2 * fabs(newton - y) < last ? newton : (low + high) / 2;
    last = fabs(next - y), y = next;
  }
  return y;
}

// The nodes first to last of an axis, on which a state lives.
struct Range {
  int first, last;

  HOC int count() const { return last - first + 1; }
  HOC bool holds(int node) const { return node >= first && node <= last; }
};

// Which nodes a mesh has at one level. A claim lives between the walls, and a whole state everywhere.
struct Nodes {
  const Mesh* mesh = nullptr;
  double origin = 0, cell = 1;
  Range ranges[2] = {{0, 0}, {0, 0}};  // of a whole state, and of a claim

  Nodes() = default;

  HOC Nodes(const Mesh& of, double level) : mesh(&of) {
    const int below = (int)ceil(of.below * level), above = (int)ceil(of.above * level);
    const int between = (int)floor(of.between * level + 0.5);
    const double anchor = Stretched(of, walled(0) ? of.lower : walled(1) ? of.upper : 0).value;
    cell = between ? (Stretched(of, of.upper).value - anchor) / between : 1 / level;
    origin = anchor - below * cell;
    ranges[0] = {0, below + between + above};
    ranges[1] = {walled(0) ? below : 0, walled(1) ? below + between : ranges[0].last};
  }

  HOC bool walled(int side) const { return fabs(side ? mesh->upper : mesh->lower) < NO_LEVEL; }
  HOC int wall(int side) const { return side ? ranges[1].last : ranges[1].first; }
  HOC bool on_wall(int node) const { return (node == wall(0) && walled(0)) || (node == wall(1) && walled(1)); }
  HOC double position(double y) const { return (Stretched(*mesh, y).value - origin) / cell; }
};

// The nodes, and the tables that have one entry for each.
struct Axis : Nodes {
  // `SOLVERS` starts two of five rows for each kind of state, and `DIFFERENCES` three rows for each.
  enum { Y, SPACING, BEND, SPOT, DIFFUSION, PECLET, LOADING, SCRATCH, SOLVERS = 14, DIFFERENCES = 34, ROWS = 40 };
  static_assert(ROWS == AXIS_TABLES);

  double* tables = nullptr;
  int pitch = 0;
  const Motion* motion = nullptr;

  HOC double* row(int which) const { return tables + which * pitch; }
  HOC int points() const { return ranges[0].count(); }
  HOC double* solver(int claim, int implicit) const { return row(SOLVERS + 10 * claim + 5 * implicit); }
  HOC double* differences(int claim) const { return row(DIFFERENCES + 3 * claim); }

  HOC void place(const Team& team) const {
    team.each(pitch, [&](int i) {
      if (i >= points()) return (void)(row(SPOT)[i] = 0);
      const double y = unstretched(*mesh, origin + i * cell);
      const Stretched here(*mesh, y);
      const double spacing = cell / here.first;
      row(Y)[i] = y;
      row(SPACING)[i] = spacing;
      row(BEND)[i] = -here.second / here.first * spacing;
      row(SPOT)[i] = exp(y);
    });
  }

  // The y on the mesh before from which this mesh's y takes its value. A spot that has dropped to zero is far below.
  HOC double source_of(double y) const {
    if (mesh->cash == 0) return y + mesh->shift;
    const double left = exp(y + mesh->shift) - mesh->cash;
    return left > 1e-300 ? log(left) : -FARTHEST_NODE;
  }

  // For each node: in SCRATCH the first of six nodes on the mesh before, and in the next rows their weights.
  HOC void interpolate_from(const Team& team, const Nodes& old, int claim) const {
    const Range from = old.ranges[claim];
    team.each(points(), [&](int i) {
      const double source = source_of(row(Y)[i]), position = old.position(source);
      const double inside = max_of(from.first, min_of(from.last, position));
      const int start = clamped((int)inside - 2, from.first, from.last - 5);
      const int side = 2 * position > from.first + from.last;
      const bool walled = claim && old.walled(side), lost = walled && fabs(position - inside) > 1e-9;
      const double kink = walled ? kink_at_wall(old, side, i, source, position) : 0;
      const SixPoints weights(inside - start);
      row(SCRATCH)[i] = start;
      HOC_UNROLL
      for (int k = 0; k < 6; ++k) {
        const double weight = lost ? 0 : weights.of[k];
        const double slope = kink == 0 ? 0 : side ? -Lagrange(6, k, 5).first : Lagrange(6, k, 0).first;
        row(SCRATCH + 1 + k)[i] = ranges[claim].holds(i) ? weight + kink * slope : 0;
      }
    });
  }

 private:
  // Where the old wall lands inside the new ones, the claim has a kink. This smooths it, for a slope of one a cell.
  HOC double kink_at_wall(const Nodes& old, int side, int i, double source, double position) const {
    const double inward = side ? -1 : 1, distance = inward * (position - old.wall(side));
    if (!(fabs(distance) < 3)) return 0;
    const double density = Stretched(*old.mesh, source).first / old.cell;
    const double width = min_of(1, density * row(SPACING)[i] * exp(row(Y)[i] + mesh->shift - source));
    const auto correction = [&](double d) {
      return kink_correction(d, width) + mesh->layer * density * density * phi4_at(d / width) / width;
    };
    if (!walled(side)) return correction(distance);
    const double new_wall = inward * (old.position(source_of(side ? mesh->upper : mesh->lower)) - old.wall(side));
    if (!(new_wall < 0)) return 0;
    const auto mirrored = [&](double d) { return correction(d) - correction(2 * new_wall - d); };
    const auto smoothed = [&](int node) {
      return positive(new_wall + node * width) + mirrored(new_wall + node * width);
    };
    const int inside = side ? wall(1) - i : i - wall(0);
    const double dipole = inside == 1 ? DIPOLE[0] : inside == 2 ? DIPOLE[1] : 0;
    return mirrored(distance) - (dipole == 0 ? 0 : dipole * (smoothed(1) / 6 - smoothed(2) / 12));
  }
};
