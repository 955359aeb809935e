// The records that Python hands to every kernel; gpu_hoc/scheme/records.py is their twin.

HOC_CONSTANT int BASKET = 0, MAXIMUM = 1, MINIMUM = 2;
HOC_CONSTANT int EVERY_STEP = 1, ON_DATE = 2;

// With t the fraction of the life that has passed, term k is worth
// amount[k] exp(growth[k] t + load[k] . x), discounted to today. Term D is minus the strike.
struct Contract {
  double amount[4];
  double growth[4];
  double load[3][3];
  double payoff;
  double sign;         // +1 for a call, -1 for a put
  double spacing[2];   // widest gap between quadrature lines on axes 1 and 2; 0 turns smoothing off
  double correlation;  // what is left in x; asset axes only, like the next two
  double drift[2];
  double compact;  // 1 for the compact scheme, 0 for the standard one
};

// A run of equal time steps on one grid of points^D nodes, with x = 0 at node points / 2.
struct Stage {
  double points, h, steps, dt, start, exercise;
};

// What one launch works on. `keep` is the width of the window of nodes that it returns.
struct Job {
  const Contract* contracts;
  const Stage* stages;
  double* out;
  int count, stage_count, keep;
};

// Hands out pieces of a team's workspace, each a whole number of cache lines.
struct Arena {
  double* next;
  HOC double* take(long long size) {
    double* piece = next;
    next += (size + 7) / 8 * 8;
    return piece;
  }
};

HOC void swap_grids(double*& a, double*& b) {
  double* old = a;
  a = b;
  b = old;
}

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
  HOC bool inner(int node) const { return node > 0 && node < points - 1; }

  // Calls body(j, l) for every row, shared among the team.
  template <class Body>
  HOC void each_row(const Team& team, Body body) const {
    team.rows(D > 1 ? points : 1, D > 2 ? points : 1, body);
  }
};
