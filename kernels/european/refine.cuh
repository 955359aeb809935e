// A European contract's way through the grid sequence; gpu_hoc/engine/flat/refine.py is the twin.
// Every thread of a team takes the same decisions, and they share only the sums.

// A call's record, and the addresses from which its inputs and its outputs count.
struct Arrays {
  const EuropeanCall& call;
  long long inputs, outputs;

  HOC const double& at(const Strided& array, long long number, int i = 0, int j = 0) const {
    return entry(array, inputs, number, i, j);
  }
  template <class T = double>
  HOC T& to(const Strided& array, long long number, int i = 0, int j = 0) const {
    return entry<T>(array, outputs, number, i, j);
  }
  // One number may stand for every pair.
  HOC double correlation(long long number, int i, int j) const {
    return i == j ? 1 : at(call.correlation, number, i, j);
  }
};

// The extrapolated value and any derivatives in x, with their signed errors.
template <int D, bool Derivatives>
struct Estimate {
  Vector<TransposedMarch<D, Derivatives>::RESULTS> results, errors, history[GRIDS];
};

// One team's means of solving contracts. It keeps the weights of the grids that it has met.
template <int D>
class Solver {
 public:
  Team& team;
  const Arrays arrays;

  HOC Solver(Team& of, const Arrays& call, Arena arena)
      : team(of),
        arrays(call),
        scratch(arena.take((long long)call.call.scratch), (long long)call.call.scratch),
        kept(arena),
        room(arena) {}

  HOC int resolution(int level) const { return (int)arrays.at(arrays.call.resolutions, level); }

  HOC int first_level(const Problem<D>& problem, double least_resolution) const {
    int level = 0;
    while (level < arrays.call.levels && resolution(level) < max_of(2 * problem.widest, least_resolution)) ++level;
    return level;
  }

  // Extrapolates on the levels from `first` to before `end`, and returns true as soon as enough() does.
  // Returns false for a contract that needs a costly grid or gives no number.
  template <bool Derivatives, class Enough>
  HOC bool refine(const Problem<D>& problem, const Frame<D>& frame, int first, int end,
                  Estimate<D, Derivatives>& estimate, Enough enough) {
    constexpr int RESULTS = TransposedMarch<D, Derivatives>::RESULTS;
    Vector<RESULTS>&coarse = estimate.history[0], &middle = estimate.history[1], &fine = estimate.history[2];
    middle = fine = {};
    HOC_ROLLED
    for (int level = first; level < end && level < arrays.call.levels; ++level) {
      coarse = middle, middle = fine;
      if (!solve<Derivatives>(problem, frame, resolution(level), fine.item)) break;
      if (level < first + GRIDS - 1) continue;
      // GridSequence.weights has rows for the extrapolated value, its change and the floor.
      const auto weights = [&](int row) { return vector_at<GRIDS>(&arrays.at(arrays.call.weights, level, row)); };
      HOC_ROLLED
      for (int r = 0; r < RESULTS; ++r) {
        const Vector<GRIDS> values{{coarse[r], middle[r], fine[r]}};
        const double change = dot(weights(1), values), floor = dot(weights(2), values);
        estimate.results[r] = dot(weights(0), values);
        estimate.errors[r] = fabs(floor) > fabs(change) ? floor : change;
        if (!(fabs(estimate.results[r] + estimate.errors[r]) < 1e308)) return false;
      }
      if (enough()) return true;
    }
    return false;
  }

  // One grid.
  template <bool Derivatives>
  HOC_APART bool solve(const Problem<D>& problem, const Frame<D>& frame, int resolution, double* results) {
    using Sums = TransposedMarch<D, Derivatives>;
    const double points = 2 * ceil((frame.radius + Derivatives * GREEK_MARGIN) * resolution) + 1;
    if (!(points <= arrays.call.most_points)) return false;
    const Grid<D> grid = Sums::grid((int)points, 1.0 / resolution);
    double lines = 1;
    for (int axis = 1; axis < D; ++axis) lines *= (double)grid.pitch * lines_per_cell(grid.h, frame.spacing[axis - 1]);
    if (lines > arrays.call.most_lines) return false;

    const double* cubics = weights_for(grid, resolution, Sums::DEGREES);
    Arena arena = scratch;
    double* out = arena.take(Sums::RESULTS);
    Sums::sum(team, record_of(problem, frame.loadings, frame.spacing), grid, cubics, arena, out);
    for (int r = 0; r < Sums::RESULTS; ++r) results[r] = out[r];
    return true;
  }

 private:
  const Arena scratch, kept;
  Arena room;  // what is left of `kept`

  // Each table follows a cache line with its key and its size. When there is no room, all are forgotten.
  HOC_LEAN const double* weights_for(const Grid<D>& grid, int resolution, int degrees) {
    for (const double* key = kept.next; key < room.next; key += 8 + (int)key[3])
      if (key[0] == grid.points && key[1] == resolution && key[2] == degrees) return key + 8;
    const int size = degrees * CELL_FIELDS * grid.pitch;
    if (room.end - room.next < 8 + size) room = kept;
    double* key = room.take(8 + size);
    team.sync();
    if (team.rank == 0) key[0] = grid.points, key[1] = resolution, key[2] = degrees, key[3] = size;
    march_weights(team, grid, 3 * resolution * resolution, degrees, scratch, key + 8);
    return key + 8;
  }
};
