// One contract without units, and the small algebra that goes with it; gpu_hoc/engine/problem.py is the twin.
// This file and the other .h files are compiled for the CPU only.

// A NumPy array whose first axis counts contracts. Strides are in bytes.
struct Strided {
  long long address, stride[3];

  template <class T = double>
  T& at(long long number, int i = 0, int j = 0) const {
    return *(T*)(address + number * stride[0] + i * stride[1] + j * stride[2]);
  }
};

template <int D>
using Vector = std::array<double, D>;
template <int D>
using Matrix = std::array<Vector<D>, D>;

template <size_t D>
double dot(const std::array<double, D>& a, const std::array<double, D>& b) {
  double sum = 0;
  for (size_t i = 0; i < D; ++i) sum += a[i] * b[i];
  return sum;
}

// a + factor b
template <size_t D>
Vector<D> plus(std::array<double, D> a, double factor, const std::array<double, D>& b) {
  for (size_t i = 0; i < D; ++i) a[i] += factor * b[i];
  return a;
}

// Zero stays zero.
template <size_t D>
Vector<D> unit(std::array<double, D> a) {
  return plus(Vector<D>{}, 1 / std::max(sqrt(dot(a, a)), 1e-300), a);
}

inline Vector<3> cross(const Vector<3>& a, const Vector<3>& b) {
  return {a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]};
}

template <int D>
Matrix<D> identity() {
  Matrix<D> result{};
  for (int i = 0; i < D; ++i) result[i][i] = 1;
  return result;
}

template <int D>
Matrix<D> times(const Matrix<D>& a, const Matrix<D>& b) {
  Matrix<D> result{};
  for (int i = 0; i < D; ++i)
    for (int k = 0; k < D; ++k) result[i] = plus(result[i], a[i][k], b[k]);
  return result;
}

template <int D>
Matrix<D> transposed(const Matrix<D>& a) {
  Matrix<D> result;
  for (int i = 0; i < D; ++i)
    for (int j = 0; j < D; ++j) result[i][j] = a[j][i];
  return result;
}

template <int D>
struct Problem {
  int payoff;
  double sign, strike, interest;
  Vector<D> side, spot, payout;
  Matrix<D> covariance;
  // complete() derives the rest.
  Vector<D> deviation;
  Vector<D + 1> forward;
  double widest, largest;

  void complete() {
    widest = 0, largest = 1;
    for (int k = 0; k < D; ++k) {
      deviation[k] = sqrt(covariance[k][k]);
      forward[k] = side[k] * spot[k] * exp(-payout[k]);
      widest = std::max(widest, deviation[k]);
      largest = std::max(largest, fabs(forward[k]));
    }
    forward[D] = -strike * exp(-interest);
  }

  // Of the payoff's terms together, which is what rounding scales with.
  double size() const {
    double sum = 0;
    for (double term : forward) sum += fabs(term);
    return sum;
  }

  bool certain() const {
    for (int k = 0; k < D; ++k)
      if (deviation[k] * forward[k] != 0) return false;
    return true;
  }
};
