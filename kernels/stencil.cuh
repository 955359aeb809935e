// The coefficients of M du/dt + K u = 0; gpu_hoc/scheme/stencil.py derives them.

// The weight of the node at `offset` in the central difference for a derivative of this degree.
HOC double difference(int degree, int offset, double h) {
  if (degree == 0) return offset == 0 ? 1.0 : 0.0;
  if (degree == 1) return offset / (2 * h);
  return (offset == 0 ? -2.0 : 1.0) / (h * h);
}

// M and K at the node (i, j) of the stencil. With plane = 0 they are the scheme along axis 0 alone.
HOC void stencil_entry(double h, double correlation, double drift0, double drift1, double plane, double compact, int i,
                       int j, double& mass, double& stiffness) {
  const double c = compact * h * h, rho = plane * correlation, b0 = drift0, b1 = plane * drift1;
  // Entry [p][q] multiplies p derivatives along axis 0 and q along axis 1.
  const double generator[3][3] = {{0, -b1, plane / 2}, {-b0, rho, 0}, {0.5, 0, 0}};
  const double weight[3][3] = {{1, -c * b1 / 6, c * plane / 12}, {-c * b0 / 6, c * rho / 6, 0}, {c / 12, 0, 0}};
  mass = stiffness = 0;
  HOC_UNROLL
  for (int p = 0; p < 3; ++p) {
    HOC_UNROLL
    for (int q = 0; q < 3; ++q) {
      double product = 0;
      for (int r = 0; r <= p; ++r)
        for (int s = 0; s <= q; ++s) product += weight[r][s] * generator[p - r][q - s];
      const double tap = difference(p, i, h) * difference(q, j, h);
      mass += weight[p][q] * tap;
      stiffness -= product * tap;
    }
  }
}
