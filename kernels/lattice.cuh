// The lattice march: a list of passes over grids of any number of assets. gpu_hoc/scheme/lattice.py is the twin.

// The integral of the eight-point cardinal function up to u: a unit step, as a grid of unit cells should see it.
HOC double cardinal_step(double u) {
  const double distance = fabs(u);
  if (!(distance < LATTICE_TAPS / 2)) return u > 0;
  const int cell = (int)distance;
  double sum = 0;
  HOC_UNROLL
  for (int power = LATTICE_TAPS; power >= 0; --power)
    sum = sum * (distance - cell) + CARDINAL_STEP[cell * (LATTICE_TAPS + 1) + power];
  return u < 0 ? 0.5 - sum : 0.5 + sum;
}

// The same for a quantity that changes by the root of `squared` over a cell.
HOC double step_across(double value, double squared) {
  return value * value < LATTICE_TAPS * LATTICE_TAPS / 4 * squared ? cardinal_step(value / sqrt(squared)) : value > 0;
}

// Nodes in a row along axis 0. There are a whole number of Packs of them.
struct LatticeLine {
  const double* record;

  HOC int address() const { return (int)record[0]; }
  HOC int length() const { return (int)record[1]; }
  // The first node's place in the tables of an axis.
  HOC int place(int axis) const { return (int)record[2 + axis]; }
};

struct LatticeMarch {
  Team& team;
  const double* table;
  double* work;
  int assets, pitch;

  HOC const double* data(const Pass& pass) const { return table + (long long)pass.data; }
  HOC double* grid(double offset) const { return work + (long long)offset; }

  template <class Body>
  HOC void each_line(const Pass& pass, Body body) const {
    const double* lines = table + (long long)pass.lines;
    team.rows((int)pass.line_count, 1, [&](int j, int) HOC_LAMBDA { body(LatticeLine{lines + j * (2 + assets)}); });
  }

  // A symmetric filter along one direction. `Reach` is known for the usual short one, and else 0.
  template <int Reach>
  HOC_APART void filter(const Pass& pass) const {
    const int reach = Reach ? Reach : (int)pass.size, stride = (int)pass.stride;
    const double *weights = data(pass), *source = grid(pass.source);
    const double nearest[4] = {weights[0], weights[1], weights[2], weights[3]};
    double* const to = grid(pass.to);
    each_line(pass, [&](LatticeLine line) HOC_LAMBDA {
      const int address = line.address();
      team.packs(line.length(), [&](int i) HOC_LAMBDA {
        const double* here = source + address + i;
        const auto pair = [&](int k) HOC_LAMBDA { return load(here - k * stride) + load(here + k * stride); };
        Pack sum = (nearest[0] * load(here) + nearest[1] * pair(1)) + (nearest[2] * pair(2) + nearest[3] * pair(3));
        HOC_ROLLED
        for (int k = 4; k <= reach; ++k) sum += weights[k] * pair(k);
        store(to + address + i, sum);
      });
    });
  }

  // Each node takes the value at another place along one axis. The data's rows have the first tap's distance, and then
  // each tap's weight.
  HOC_APART void move(const Pass& pass) const {
    const int axis = (int)pass.size, stride = (int)pass.stride, row = pitch;
    const double *rows = data(pass), *source = grid(pass.source);
    double* const to = grid(pass.to);
    each_line(pass, [&](LatticeLine line) HOC_LAMBDA {
      const double *own = rows + line.place(axis), *from = source + line.address();
      double* const out = to + line.address();
      if (axis) {
        double weights[LATTICE_TAPS];
        HOC_UNROLL
        for (int k = 0; k < LATTICE_TAPS; ++k) weights[k] = own[(k + 1) * row];
        from += (int)own[0] * stride;
        team.packs(line.length(), [&](int i) HOC_LAMBDA {
          Pack sum = weights[0] * load(from + i);
          HOC_UNROLL
          for (int k = 1; k < LATTICE_TAPS; ++k) sum += weights[k] * load(from + i + k * stride);
          store(out + i, sum);
        });
        return;
      }
      team.packs(line.length(), [&](int i) HOC_LAMBDA {
        const bool together = !any_lane_is_not_zero(load(own + i) - own[i]);
        const Pack first = load(own + i) + lane_numbers();
        Pack sum = {};
        HOC_UNROLL
        for (int k = 0; k < LATTICE_TAPS; ++k)
          sum += load(own + (k + 1) * row + i) *
                 (together ? load(from + i + (int)own[i] + k) : gather(from + i + k, first));
        store(out + i, sum);
      });
    });
  }

  // A sum of terms, each a factor times a function of each axis, and perhaps a grid and a mask. A term's record has
  // those three, and for each axis the places between which it counts and the table that it is multiplied by.
  HOC_APART void sum(const Pass& pass, double* functions) const {
    const int terms = (int)pass.size, width = 3 + 3 * assets;
    const double* records = data(pass);
    team.rows(assets, terms, [&](int axis, int term) {
      const double* own = records + term * width + 3 + 3 * axis;
      const double low = own[0], high = own[1], *factor = own[2] < 0 ? nullptr : table + (long long)own[2];
      double* function = functions + (term * assets + axis) * pitch;
      team.along(0, pitch, [&](int i) {
        function[i] = (cardinal_step(i - low) - cardinal_step(i - high)) * (factor ? factor[i] : 1);
      });
    });
    team.sync();
    each_line(pass, [&](LatticeLine line) HOC_LAMBDA {
      const int address = line.address(), length = line.length();
      double* const out = grid(pass.to) + address;
      team.packs(length, [&](int i) HOC_LAMBDA { store(out + i, Pack{}); });
      HOC_ROLLED
      for (int term = 0; term < terms; ++term) {
        const double *record = records + term * width, *function = functions + term * assets * pitch;
        double factor = record[0];
        HOC_ROLLED
        for (int axis = 1; axis < assets; ++axis) factor *= function[axis * pitch + line.place(axis)];
        if (factor == 0) continue;
        const double *along = function + line.place(0), *source = record[1] < 0 ? nullptr : grid(record[1]) + address;
        const double* mask = record[2] < 0 ? nullptr : grid(record[2]) + address;
        team.packs(length, [&](int i) HOC_LAMBDA {
          Pack value = factor * load(along + i);
          if (source) value *= load(source + i);
          if (mask) value *= load(mask + i);
          store(out + i, load(out + i) + value);
        });
      }
    });
  }

  // The mask of where a sum of functions of each axis is positive, times any earlier mask. The data has those
  // functions, and then the squares of their changes over a cell.
  HOC_APART void plane(const Pass& pass) const {
    const double *values = data(pass), *squares = values + assets * pitch;
    each_line(pass, [&](LatticeLine line) {
      double value = 0, squared = 0;
      HOC_ROLLED
      for (int axis = 1; axis < assets; ++axis)
        value += values[axis * pitch + line.place(axis)], squared += squares[axis * pitch + line.place(axis)];
      const int address = line.address(), first = line.place(0);
      team.along(0, line.length(), [&](int i) {
        const double step = step_across(value + values[first + i], squared + squares[first + i]);
        grid(pass.to)[address + i] = pass.source < 0 ? step : step * grid(pass.source)[address + i];
      });
    });
  }

  // The larger of a grid and zero, with its kink smoothed. The data has each axis's stride, and then the square of
  // the width of that smoothing, in cells.
  HOC_APART void ramp(const Pass& pass) const {
    const double* strides = data(pass);
    each_line(pass, [&](LatticeLine line) HOC_LAMBDA {
      const double* gain = grid(pass.source) + line.address();
      double* const out = grid(pass.to) + line.address();
      team.packs(line.length(), [&](int i) HOC_LAMBDA {
        const Pack here = load(gain + i);
        Pack squared = {};
        HOC_ROLLED
        for (int axis = 0; axis < assets; ++axis) {
          const Pack change = (load(gain + i + (int)strides[axis]) - load(gain + i - (int)strides[axis])) * 0.5;
          squared += change * change;
        }
        squared *= strides[assets];
        const Pack room = LATTICE_TAPS * LATTICE_TAPS / 4 * squared - here * here;
        if (!any_lane_is_not_zero(larger(room, Pack{}))) return store(out + i, larger(here, Pack{}));
        store(out + i, squared);
        for (int lane = i; lane < i + PACK; ++lane) out[lane] = gain[lane] * step_across(gain[lane], out[lane]);
      });
    });
  }
};

// One march. Its passes stand where a job has its contracts, and the table starts with its shape.
HOC void march_lattice(Team& team, const Job& job, Arena arena) {
  const LatticeShape& shape = *(const LatticeShape*)job.table;
  const LatticeMarch march{team, job.table, arena.take((long long)shape.size), (int)shape.assets, (int)shape.pitch};
  team.each((int)shape.functions, [&](int i) { march.work[i] = 0; });
  team.sync();
  HOC_ROLLED
  for (int number = 0; number < job.stage_count && !team.cancelled(); ++number) {
    const Pass& pass = ((const Pass*)job.contracts)[number];
    if (pass.kind == PassKind::FILTER && pass.size == 3) march.filter<3>(pass);
    if (pass.kind == PassKind::FILTER && pass.size != 3) march.filter<0>(pass);
    if (pass.kind == PassKind::MOVE) march.move(pass);
    if (pass.kind == PassKind::SUM) march.sum(pass, march.grid(shape.functions));
    if (pass.kind == PassKind::PLANE) march.plane(pass);
    if (pass.kind == PassKind::RAMP) march.ramp(pass);
    if (pass.kind == PassKind::READ)
      team.each(job.keep, [&](int i) { job.out[i] = march.grid(pass.source)[(int)march.data(pass)[i]]; });
    team.sync();
  }
}
