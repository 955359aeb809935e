// What every kernel works with: a job, a workspace and a grid.

// One contract's stages, and its record for each period.
struct March {
  const Contract* records;
  const Stage* stages;
  int stage_count;

  HOC const Contract& in(const Stage& stage) const { return records[(int)stage.period]; }
};

// All contracts share the `stage_count` stages in `table`. Or if that is 0, the table starts with the first stage
// and the number of stages of each. `keep` is the width of the window of nodes to return.
struct Job {
  const Contract* contracts;
  const double* table;
  double* out;
  int count, stage_count, keep;

  HOC March march(int number) const {
    const Stage* stages = (const Stage*)table;
    if (!stage_count) stages = (const Stage*)(table + 2 * count) + (int)table[2 * number];
    const Contract* records = contracts + (long long)number * ((int)stages[0].period + 1);
    return {records, stages, stage_count ? stage_count : (int)table[2 * number + 1]};
  }
};

// Hands out pieces of a team's workspace, each a whole number of cache lines. gpu_hoc/backends/tasks.py sizes it.
struct Arena {
  double *next, *end;

  HOC Arena(double* start, long long size) : next(start), end(start + size) {}

  HOC double* take(long long size) {
    double* piece = next;
    next += (size + 7) / 8 * 8;
#ifdef HOC_CHECK_BOUNDS
    if (next > end) fputs("arena overrun\n", stderr), abort();
#endif
    return piece;
  }
};

HOC double max_of(double a, double b) { return a < b ? b : a; }
HOC double min_of(double a, double b) { return b < a ? b : a; }
HOC double not_a_number() { return nan(""); }

HOC void swap_grids(double*& a, double*& b) {
  double* old = a;
  a = b;
  b = old;
}

HOC int clamped(int value, int least, int most) { return value < least ? least : value > most ? most : value; }

// The weights of the nodes 0 to 5 in the interpolant at t.
struct SixPoints {
  double of[6];

  HOC SixPoints(double t) {
    const double low = t * (t - 1), middle = (t - 2) * (t - 3), high = (t - 4) * (t - 5);
    of[0] = (t - 1) * (middle * high) * (-1. / 120), of[1] = t * (middle * high) * (1. / 24);
    of[2] = (t - 3) * (low * high) * (-1. / 12), of[3] = (t - 2) * (low * high) * (1. / 12);
    of[4] = (t - 5) * (low * middle) * (-1. / 24), of[5] = (t - 4) * (low * middle) * (1. / 120);
  }
};

HOC double positive(double value) { return value > 0 ? value : 0; }

template <int D>
HOC int cube(int n) {
  return D == 0 ? 1 : D == 1 ? n : D == 2 ? n * n : n * n * n;
}

// Axis 0 is contiguous. Rows keep the strides of the widest stage as the grid shrinks.
template <int D>
struct Grid {
  int points, pitch, plane;
  double h;

  HOC int rows() const { return cube<D - 1>(points); }
  HOC int stride(int axis) const { return axis == 0 ? 1 : axis == 1 ? pitch : plane; }
  HOC int offset(int j, int l) const { return j * pitch + l * plane; }
  template <class T>
  HOC auto x(T node) const {
    return (node - (double)(points / 2)) * h;
  }
  // A tape holds one step after another, each with rows no longer than whole vectors need.
  HOC int tape_pitch() const { return (points + 7) / 8 * 8; }
  HOC long long on_tape(long long step, int j = 0, int l = 0) const {
    return (step * rows() + l * points + j) * tape_pitch();
  }
  HOC bool inner(int node) const { return node > 0 && node < points - 1; }

  // Calls body(j, l) for every row, shared among the team.
  template <class Body>
  HOC void each_row(const Team& team, Body body) const {
    team.rows(D > 1 ? points : 1, D > 2 ? points : 1, body);
  }
};
