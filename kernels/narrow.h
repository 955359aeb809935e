// European Greeks where the covariance is singular, or nearly so. The general engine bumps the spots instead.
//
// A difference along a narrow direction divides by its variance. On a turned grid that magnifies the error of
// the wide directions too, so here each narrow one keeps an axis to itself, along which the error is as flat
// as the price. A direction with next to no variance is given a sliver.

// The first sliver's standard deviation, over the widest and at least; the last two are for terms of size 1.
// Thinner ones let rounding into gamma, so they serve only beside a kink.
constexpr double SLIVER = 2e-4, FIRST_SLIVER = 3e-5, LEAST_SLIVER = 7e-7;
// A sliver is harmless if one this many times thicker gives the same derivatives.
constexpr double THICKER = 3;
// The most that the edges, or the quadrature, may cost a price whose derivatives are read here.
constexpr double LOOSEST_BUDGET = 5e-8;

// How many directions of the covariance are wide enough to share the grid's axes.
template <int D>
int wide_directions(const Frame<D>& frame, const Policy& policy) {
  const double least = std::max(policy.least_deviation, policy.least_ratio * frame.lengths[0]);
  return std::count_if(frame.lengths.begin(), frame.lengths.end(), [&](double length) { return length >= least; });
}

// A frame turned among its `wide` directions alone. With three assets there is none if axis 1 meets a corner, or
// a kink that axis 0 does not cross: as axis 2 moved it from line to line, the quadrature's error would swing.
template <int D>
std::optional<Frame<D>> with_narrow_axes(const Problem<D>& problem, int wide, double budget) {
  Frame<D> frame;
  const Matrix<D> vectors = eigen<D>(problem.covariance, frame.lengths);
  Matrix<D> load, flat, turn = identity<D>();
  for (int i = 0; i < D; ++i)
    for (int axis = 0; axis < D; ++axis) {
      load[i][axis] = vectors[i][axis] * frame.lengths[axis];
      flat[i][axis] = axis < wide ? load[i][axis] : 0;
    }
  const Crossing<D> crossing(problem, load);
  if (wide > 1) {
    if (problem.payoff != BASKET) return {};
    turn = basis_from<D>(Crossing<D>(problem, flat).best_direction());
  }
  if (D > 2 && frame.lengths[1] > LEAST_SLIVER && crossing.least_cosine(transposed<D>(turn)[0]) < 0.1) return {};
  frame.load = times<D>(load, turn);
  frame.rotation = times<D>(vectors, turn);
  frame.spacing = crossing.line_spacing(load, turn, budget);
  // Nothing here magnifies the edges, so this takes back the margin that derivatives get.
  frame.radius = domain_radius(problem, budget) - 1;
  return frame;
}

template <int D>
Frame<D> thickened(Frame<D> frame, int wide, double sliver) {
  for (int i = 0; i < D; ++i)
    for (int axis = wide; axis < D; ++axis)
      frame.load[i][axis] = frame.rotation[i][axis] * std::max(frame.lengths[axis], sliver);
  if (D > 2 && frame.lengths[D - 1] < sliver) frame.spacing[1] = FLAT;
  return frame;
}

// Finds nothing at or beside a kink, where the derivatives do not settle.
template <int D>
std::optional<Sensitivity<D>> narrow_sensitivity(const Problem<D>& problem, int wide, const Policy& policy,
                                                 Climber<D, true>& climber) {
  const double budget = std::min(policy.budget, LOOSEST_BUDGET);
  const std::optional<Frame<D>> apart = with_narrow_axes(problem, wide, budget);
  if (!apart) return {};
  const double narrowest = apart->lengths[D - 1], lines = 1 / (apart->spacing[0] * apart->spacing[1]);
  if (narrowest >= LEAST_SLIVER && lines > 4) {
    // A kink that runs along the wide directions needs far fewer lines from a frame that crosses it.
    const double magnified = std::clamp(policy.absolute_allowance * narrowest * narrowest, 1e-15, budget);
    const Frame<D> turned = choose_frame(problem, false, magnified);
    if (lines * turned.spacing[0] * turned.spacing[1] > 2)
      if (const auto found = climber.settle(problem, turned)) return found;
  }
  const double rounding = sqrt(problem.size()), first = std::max(SLIVER * apart->lengths[0], FIRST_SLIVER * rounding);
  for (double sliver = first; sliver >= LEAST_SLIVER * rounding; sliver /= THICKER) {
    const Frame<D> frame = thickened(*apart, wide, sliver);
    if (narrowest >= sliver || climber.agree(problem, frame, thickened(*apart, wide, THICKER * sliver)))
      return climber.settle(problem, frame);
  }
  return {};
}
