// American exercise on a ridge; gpu_hoc/scheme/adi/ridge.py is the twin and has the reasons.

// Calls emit(place, the lift there) for the nodes near the ridge between two assets, on each line along axis `along`.
template <int D, class Emit>
HOC void lift_across_ridge(Team& team, const Box<D>& box, const TermsNow<D>& now, int along, int other, const double* u,
                           const double* kink, Emit emit) {
  const int third = 3 - along - other, stride = box.stride(along);
  const Range range = box.range[along], across = box.range[other], deep = box.range[third];
  const Axis& axis = now.axes[along];
  const int lines = across.count() - 2, planes = D > 2 ? deep.count() - 2 : 1;
  team.each(lines * planes, [&](int line) {
    const int j = across.first + 1 + line % lines, l = D > 2 ? deep.first + 1 + line / lines : 0;
    const double level = now.amount[other] * now.axes[other].row(Axis::SPOT)[j];
    const double hidden = D > 2 ? now.amount[third % D] * now.axes[third % D].row(Axis::SPOT)[l] : NO_LEVEL;
    // Of equal holdings, the later one counts as the larger.
    const auto exposed = [&](double holding, int asset) {
      return asset < third ? holding <= hidden : holding < hidden;
    };
    if (!exposed(level, other)) return;
    const double position = axis.position(log(level / now.amount[along]));
    if (!(position >= range.first + 1 && position < range.last - 1)) return;
    const int before = (int)position, start = j * box.stride(other) + l * box.stride(third);
    double gap = level + now.amount[D] - now.rebate, rounding = level;
    HOC_UNROLL
    for (int n = 0; n < 4; ++n) {
      const double weight = Lagrange(4, n, position - before + 1).value;
      gap -= weight * u[start + (before - 1 + n) * stride],
          rounding -= weight * kink[start + (before - 1 + n) * stride];
    }
    if (!(gap > 0 && rounding > 0)) return;
    const double share = min_of(gap / rounding, 1);
    const int last = clamped(before + RIDGE_CELLS, 0, range.last - 1);
    HOC_ROLLED
    for (int i = clamped(before + 1 - RIDGE_CELLS, range.first + 1, last); i <= last; ++i) {
      const double own = now.amount[along] * axis.row(Axis::SPOT)[i];
      if (exposed(own, along)) emit(start + i * stride, share * (min_of(own, level) - kink[start + i * stride]));
    }
  });
}
