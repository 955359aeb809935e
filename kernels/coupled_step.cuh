// One Crank-Nicolson step in asset axes: the nine-point system, solved by Chebyshev iteration,
// which needs bounds on the spectrum but no inner products.

// One side of the step: nine weights inside, and three along the edges that follow each axis.
struct Operator {
  double inner[3][3];  // [offset on axis 1][offset on axis 0]
  double edge[2][3];

  // Calls emit(node, this operator applied to f(x)) at every node. Corners are identity rows.
  template <class F, class Emit>
  HOC void apply(const Team& team, const Grid<2>& grid, const double* x, F f, Emit emit) const {
    const int n = grid.points, pitch = grid.pitch;
    const auto three = [&](const double* w, int at, int gap) {
      return f(w[0]) * f(x[at - gap]) + f(w[1]) * f(x[at]) + f(w[2]) * f(x[at + gap]);
    };
    team.rows(n - 2, 1, [&](int j, int) {
      team.along((j + 1) * pitch + 1, (j + 1) * pitch + n - 1, [&](int at) {
        emit(at, three(inner[0], at - pitch, 1) + three(inner[1], at, 1) + three(inner[2], at + pitch, 1));
      });
    });
    team.each(n - 2, [&](int before) {
      const int i = before + 1;
      emit(i, three(edge[0], i, 1));
      emit(grid.offset(n - 1, 0) + i, three(edge[0], grid.offset(n - 1, 0) + i, 1));
      emit(i * pitch, three(edge[1], i * pitch, pitch));
      emit(i * pitch + n - 1, three(edge[1], i * pitch + n - 1, pitch));
    });
    team.each(4, [&](int corner) {
      const int at = (corner % 2 + corner / 2 * pitch) * (n - 1);
      emit(at, f(x[at]));
    });
  }
};

struct CoupledStep {
  const Operator* sides;  // implicit, then explicit
  double centre, ratio;   // of the spectrum, and its half-width over that
  int rounds;

  // Returns false if the implicit side is not positive, so that the iteration cannot converge.
  HOC bool prepare(Team& team, const Contract& c, double h, double dt, double* memory) {
    sides = (const Operator*)memory;
    team.each(15, [&](int entry) {
      double mass, stiffness;
      const bool inside = entry < 9;
      stencil_entry(h, c.correlation, c.drift[entry >= 12], c.drift[1], inside, c.compact,
                    entry % 3 - 1, inside ? entry / 3 - 1 : 0, mass, stiffness);
      memory[entry] = mass + dt / 2 * stiffness;
      memory[15 + entry] = mass - dt / 2 * stiffness;
    });
    team.sync();
    // The real part of the symbol, sampled; it is linear in each frequency's cosine and sine.
    const Operator& a = sides[0];
    double low = 1, high = 1;
    for (int axis = 0; axis < 2; ++axis) {
      low = fmin(low, 2 * a.edge[axis][1] - 1);
      high = fmax(high, 2 * a.edge[axis][1] - 1);
    }
    const double rising = a.inner[0][0] + a.inner[2][2], falling = a.inner[0][2] + a.inner[2][0];
    for (int sample = -32; sample <= 32; ++sample) {
      const double cosine = sample / 32.0;
      const double mean = a.inner[1][1] + (a.inner[1][0] + a.inner[1][2]) * cosine;
      const double even = a.inner[0][1] + a.inner[2][1] + (rising + falling) * cosine;
      const double swing = sqrt(even * even + (rising - falling) * (rising - falling) * (1 - cosine * cosine));
      low = fmin(low, mean - swing);
      high = fmax(high, mean + swing);
    }
    centre = (0.99 * low + 1.01 * high) / 2;
    ratio = (1.01 * high - 0.99 * low) / (2 * centre);
    rounds = 4;
    return low > 0;
  }

  // Advances u. `older` holds the step before, which gives the first guess.
  // Returns false if the true residual does not come down to rounding.
  HOC_APART bool advance(Team& team, const Grid<2> grid, int step, double*& u,
                        double*& older, double*& spare, double* rhs, double* size) {
    const bool warm = step > 0, economise = step < 8 || step % 8 == 0;
    const auto plain = [](double v) { return v; };
    double *x = older, *other = spare;
    {
      const Operator right = sides[1];
      const double* now = u;
      right.apply(team, grid, now, plain, [&](int at, double value) {
        rhs[at] = value;
        other[at] = x[at] = warm ? 2 * now[at] - x[at] : now[at];
      });
    }
    team.sync();
    const Operator left = sides[0];
    // Values span many orders of magnitude, so each residual is held to the values around it.
    if (economise) {
      const double weight = 1 / fmax(centre, 1.0);
      left.apply(team, grid, u, [](double v) { return fabs(v); },
                 [&](int at, double value) { size[at] = 1 + weight * value; });
      team.sync();
    }
    const double gain = 1 / centre, squared = ratio * ratio;
    const int most = 200 + (int)(100 / sqrt(1 - squared));
    // Checking costs as much as two rounds, so start with what the last step needed.
    if (economise && rounds > 1) --rounds;
    double omega = 1;
    for (int done = 0;; rounds += 1 + rounds / 8) {
      for (; done < rounds; ++done) {
        left.apply(team, grid, x, plain, [&](int at, double value) {
          other[at] += omega * (x[at] - other[at] + gain * (rhs[at] - value));
        });
        team.sync();
        double* newest = other;
        other = x;
        x = newest;
        omega = 1 / (1 - squared * (done == 0 ? 0.5 : omega / 4));
      }
      long long misses = 0;
      const double bound = 2e-14 * fmax(centre, 1.0);
      left.apply(team, grid, x, plain, [&](int at, double value) {
        misses += !(fabs(rhs[at] - value) <= bound * size[at]);
      });
      if (!team.any(misses > 0)) break;
      if (rounds > most || team.cancelled()) return false;
    }
    older = u;
    u = x;
    spare = other;
    return true;
  }
};
