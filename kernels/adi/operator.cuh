// The compact operator along one axis; gpu_hoc/scheme/adi/operator.py is the twin and has the formulas.

// The local volatility over the period's reference one.
HOC Pack local_factor(const Motion& motion, Pack moneyness) {
  const int terms = list_length(motion);
  if (!terms) return Pack{} + 1;
  const double* series = list_of(motion);
  const Pack u = moneyness / root_of(motion.width * motion.width + moneyness * moneyness);
  Pack next = {}, after = {};
  HOC_ROLLED
  for (int n = terms - 1; n > 0; --n) {
    const Pack here = 2 * u * next + (series[n] - after);
    after = next, next = here;
  }
  return exp(series[0] + u * next - after);
}

// The coefficients of one step, which takes this `share` of the period, once `passed` of it has been marched. Those
// past the last node mean nothing, and are never used.
HOC void tabulate_coefficients(const Team& team, const Axis& axis, double share, double passed) {
  const Motion& motion = *axis.motion;
  const double deviation = sqrt(share * motion.variance), slid = motion.moneyness + passed * motion.slide;
  team.each((axis.points() + PACK - 1) / PACK, [&](int pack) {
    const int i = pack * PACK;
    const Pack factor = local_factor(motion, load(axis.row(Axis::Y) + i) + slid);
    const Pack variance = share * motion.variance * factor * factor, per_cell = 1 / load(axis.row(Axis::SPACING) + i);
    const Pack diffusion = variance / 2 * per_cell * per_cell;
    const Pack drift = share * (motion.growth - motion.quanto * factor) - variance / 2;
    const Pack flow = drift * per_cell - diffusion * load(axis.row(Axis::BEND) + i);
    const Pack floored = larger(diffusion, larger(flow, -flow) * (1 / MOST_PECLET)) + LEAST_DIFFUSION;
    store(axis.row(Axis::DIFFUSION) + i, floored);
    store(axis.row(Axis::PECLET) + i, flow / floored);
    store(axis.row(Axis::LOADING) + i, deviation * factor * per_cell);
  });
}

// One row of the operator mass^-1 stiffness.
struct CompactRow {
  double mass[3] = {0, 1, 0}, stiffness[3] = {0, 0, 0};

  HOC CompactRow(const Axis& axis, Range range, int i) {
    if (i == range.first || i == range.last) return;
    const double *a = axis.row(Axis::DIFFUSION) + i, *peclet = axis.row(Axis::PECLET) + i, b = *peclet;
    double second = 1, first = b;
    if (i > range.first + 1 && i < range.last - 1) {
      const double slope = (peclet[1] - peclet[-1]) / 2, curve = peclet[1] - 2 * b + peclet[-1];
      second += (b * b + 2 * slope) * (1. / 12);
      first += (curve + b * slope) * (1. / 12);
      mass[0] = (2 - b) * a[0] / (24 * a[-1]), mass[1] = 10. / 12, mass[2] = (2 + b) * a[0] / (24 * a[1]);
    }
    stiffness[0] = a[0] * (second - first / 2), stiffness[1] = -2 * a[0] * second;
    stiffness[2] = a[0] * (second + first / 2);
  }
};

// Factors (mass - theta stiffness)^-1 times the mass, or else the stiffness. Each node gets five numbers: three for
// the product, one for the forward sweep and one for the backward sweep.
HOC void factor_solver(const Axis& axis, Range range, double theta, bool of_mass, double* table) {
  double upper = 0;
  HOC_ROLLED
  for (int i = range.first; i <= range.last; ++i) {
    const CompactRow row(axis, range, i);
    const double lower = row.mass[0] - theta * row.stiffness[0];
    const double pivot = 1 / (row.mass[1] - theta * row.stiffness[1] - lower * upper);
    upper = (row.mass[2] - theta * row.stiffness[2]) * pivot;
    HOC_UNROLL
    for (int k = 0; k < 3; ++k) table[5 * i + k] = (of_mass ? row.mass[k] : row.stiffness[k]) * pivot;
    table[5 * i + 3] = lower * pivot, table[5 * i + 4] = upper;
  }
}

// The weights of u[i + k] - u[i - k] in the first difference, times the node's loading.
HOC void tabulate_differences(const Team& team, const Axis& axis, int claim) {
  const Range range = axis.ranges[claim];
  team.each(axis.pitch, [&](int i) {
    const int reach = clamped(i - range.first < range.last - i ? i - range.first : range.last - i, 0, 3);
    HOC_UNROLL
    for (int k = 0; k < 3; ++k)
      axis.differences(claim)[k * axis.pitch + i] =
          reach ? FIRST_DIFFERENCES[3 * reach - 3 + k] * axis.row(Axis::LOADING)[i] : 0;
  });
}
