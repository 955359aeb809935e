// European delta and gamma at a near-singular covariance.
//
// A difference along a narrow direction divides by its variance. On a turned grid that magnifies the error of the wide
// directions too, so here each narrow one keeps an axis to itself, along which the error is as flat as the price. A
// direction with next to no variance is given a sliver, which is thinned until a thicker one gives the same Greeks.
// With three assets no frame serves if axis 1 meets a corner, or a kink that axis 0 does not cross: as axis 2 moved it
// from line to line, the quadrature's error would swing. This has no twin in Python, where bumps stand in for it.

// How many directions of the covariance are wide enough to share the grid's axes.
template <int D>
HOC int wide_directions(const Frame<D>& frame) {
  int count = 0;
  for (int axis = 0; axis < D; ++axis)
    count += frame.lengths[axis] >= max_of(LEAST_DEVIATION, LEAST_RATIO * frame.lengths[0]);
  return count;
}

// A frame turned among its `wide` directions alone. Returns false if none will serve.
template <int D>
HOC_APART bool with_narrow_axes(const Problem<D>& problem, int wide, double budget, Frame<D>& frame) {
  const Matrix<D> vectors = eigen<D>(problem.covariance, frame.lengths);
  Matrix<D> loadings, flat, turn = identity<D>();
  for (int i = 0; i < D; ++i)
    for (int axis = 0; axis < D; ++axis) {
      loadings[i][axis] = vectors[i][axis] * frame.lengths[axis];
      flat[i][axis] = axis < wide ? loadings[i][axis] : 0;
    }
  const Crossing<D> crossing(problem, loadings);
  if (wide > 1) {
    if (!problem.payoff.curved()) return false;
    turn = basis_from<D>(Crossing<D>(problem, flat).best_direction());
  }
  if (D > 2 && frame.lengths[1] > LEAST_SLIVER && crossing.least_cosine(transposed<D>(turn)[0]) < LEAST_CROSSING)
    return false;
  frame.loadings = times<D>(loadings, turn);
  frame.rotation = times<D>(vectors, turn);
  frame.spacing = crossing.line_spacing(loadings, turn, budget);
  frame.radius = domain_radius(problem, budget) - GREEK_MARGIN;
  return true;
}

template <int D>
HOC_APART Frame<D> thickened(const Frame<D>& apart, int wide, double sliver) {
  Frame<D> frame = apart;
  for (int i = 0; i < D; ++i)
    for (int axis = 1; axis < D; ++axis)
      if (axis >= wide) frame.loadings[i][axis] = frame.rotation[i][axis] * max_of(frame.lengths[axis], sliver);
  if (D > 2 && frame.lengths[D - 1] < sliver) frame.spacing[1] = FLAT;
  return frame;
}

// The Greeks of a contract whose price is known. Returns false unless they come within this share of their allowances.
template <int D>
HOC_APART bool settle(Solver<D>& solver, const Problem<D>& problem, const Quotes<D>& quotes, const Frame<D>& frame,
                      const Estimate<D, false>& price, double share, Greeks<D>& found) {
  int tries = 0;
  Estimate<D, true> estimate;
  const int first = solver.first_level(problem, D < 3 ? 3 : 2);
  const auto enough = [&] {
    estimate.results[0] = price.results[0], estimate.errors[0] = price.errors[0];
    found.read(problem, quotes, frame.loadings, estimate.results.item, estimate.errors.item);
    return found.within(++tries > EXTRA_GRIDS ? share : GREEK_TARGET);
  };
  return solver.refine(problem, frame, first, first + GRIDS + EXTRA_GRIDS, estimate, enough);
}

// Whether two frames give the same derivatives on the coarsest grid.
template <int D>
HOC_APART bool agree(Solver<D>& solver, const Problem<D>& problem, const Frame<D>& one, const Frame<D>& other) {
  const int resolution = solver.resolution((int)min_of(solver.first_level(problem, 0), solver.arrays.call.levels - 1));
  double first[TransposedMarch<D, true>::RESULTS], second[TransposedMarch<D, true>::RESULTS];
  if (!solver.template solve<true>(problem, one, resolution, first) ||
      !solver.template solve<true>(problem, other, resolution, second))
    return false;
  const Sensitivity<D> a = Sensitivity<D>::of(inverse_of(one.loadings), first);
  const Sensitivity<D> b = Sensitivity<D>::of(inverse_of(other.loadings), second);
  const auto close = [](double x, double y) { return fabs(y - x) <= SETTLED_RELATIVE * fabs(x) + SETTLED_ABSOLUTE; };
  for (int i = 0; i < D; ++i)
    for (int j = 0; j < D; ++j)
      if (!close(a.first[i], b.first[i]) || !close(a.second[i][j], b.second[i][j])) return false;
  return true;
}

// Returns false at or beside a kink, where the derivatives do not settle.
template <int D>
HOC_APART bool second_frame(Solver<D>& solver, const Problem<D>& problem, const Quotes<D>& quotes, int wide,
                            const Estimate<D, false>& price, Greeks<D>& found) {
  const double budget = min_of(solver.arrays.call.budget, SECOND_FRAME_BUDGET);
  Frame<D> apart;
  if (!with_narrow_axes(problem, wide, budget, apart)) return false;
  const double narrowest = apart.lengths[D - 1], lines = 1 / (apart.spacing[0] * apart.spacing[1]);
  if (narrowest >= LEAST_SLIVER && lines > 4) {
    const double magnified = min_of(max_of(SETTLED_ABSOLUTE * narrowest * narrowest, 1e-15), budget);
    const Frame<D> turned = choose_frame(problem, false, magnified);
    if (lines * turned.spacing[0] * turned.spacing[1] > 2 &&
        settle(solver, problem, quotes, turned, price, GREEK_TARGET, found))
      return true;
  }
  const double rounding = sqrt(problem.size()), first = max_of(SLIVER * apart.lengths[0], FIRST_SLIVER * rounding);
  HOC_ROLLED
  for (double sliver = first; sliver >= LEAST_SLIVER * rounding; sliver /= THICKER) {
    const Frame<D> frame = thickened(apart, wide, sliver);
    if (narrowest >= sliver || agree(solver, problem, frame, thickened(apart, wide, THICKER * sliver)))
      return settle(solver, problem, quotes, frame, price, SLIVER_SHARE, found);
  }
  return false;
}
