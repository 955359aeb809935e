// What can happen to a contract on a date; gpu_hoc/scheme/events.py is the twin.

// A grid of values for each of a contract's states.
struct States {
  double* grid[MAX_STATES];
  int count;

  // Calls body(state, its grid), which may swap that grid for another. Turning the list keeps it in registers.
  template <class Body>
  HOC void each(Body body) {
    HOC_ROLLED
    for (int state = 0; state < count; ++state) {
      double* first = grid[0];
      body(state, first);
      HOC_UNROLL
      for (int s = 0; s < MAX_STATES; ++s) grid[s] = s + 1 < MAX_STATES && s + 1 < count ? grid[s + 1] : first;
    }
  }
};

// A Bermudan date: the larger of waiting and exercising, with the new kink smoothed over `width` cells.
template <int D>
HOC_APART void exercise_on_date(Team& team, const Contract& contract, const Grid<D>& grid, const Obstacle<D>& obstacle,
                                double width, double* u, double* gain) {
  grid.each_row(team, [&](int j, int l) {
    const Obstacle<D> row = obstacle.on_row(j, l);
    const int start = grid.offset(j, l);
    team.along(0, grid.points,
               [&](int i) { gain[start + i] = row.excess(contract, i, width * grid.h) - u[start + i]; });
  });
  team.sync();
  grid.each_row(team, [&](int j, int l) {
    const int start = grid.offset(j, l);
    team.along(0, grid.points, [&](int i) {
      const double* here = gain + start + i;
      double squared = 0;
      HOC_UNROLL
      for (int axis = 0; axis < D; ++axis) {
        const int gap = grid.inner(axis == 0 ? i : axis == 1 ? j : l) ? grid.stride(axis) : 0;
        squared += (here[gap] - here[-gap]) * (here[gap] - here[-gap]);
      }
      squared *= width * width / 4;
      u[start + i] += *here * *here < 9 * squared ? soft_ramp(*here, sqrt(squared)) : positive(*here);
    });
  });
  team.sync();
}

// Returns false for an event that it does not know.
template <int D>
HOC bool apply_event(int kind, Team& team, const Contract& contract, const Grid<D>& grid, const Obstacle<D>& obstacle,
                     bool oblique, States& states, double* spare) {
  if (kind != EventKind::EXERCISE) return false;
  exercise_on_date(team, contract, grid, obstacle, oblique ? OBLIQUE_WIDTH : 1, states.grid[0], spare);
  return true;
}
