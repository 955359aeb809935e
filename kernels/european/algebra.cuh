// Short vectors and small matrices, without the standard library, which NVRTC lacks.

template <class T, int N>
struct Row {
  T item[N];
  HOC T& operator[](int i) { return item[i]; }
  HOC const T& operator[](int i) const { return item[i]; }
};
template <int D>
using Vector = Row<double, D>;
template <int D>
using Matrix = Row<Vector<D>, D>;

template <class T>
HOC void exchange(T& a, T& b) {
  const T old = a;
  a = b;
  b = old;
}

template <int D>
HOC double dot(const Vector<D>& a, const Vector<D>& b) {
  double sum = 0;
  for (int i = 0; i < D; ++i) sum += a[i] * b[i];
  return sum;
}

// a + factor b
template <int D>
HOC Vector<D> plus(Vector<D> a, double factor, const Vector<D>& b) {
  for (int i = 0; i < D; ++i) a[i] += factor * b[i];
  return a;
}

// Zero stays zero.
template <int D>
HOC Vector<D> unit(const Vector<D>& a) {
  return plus(Vector<D>{}, 1 / max_of(sqrt(dot(a, a)), 1e-300), a);
}

template <int D>
HOC Vector<D> vector_at(const double* table) {
  Vector<D> result;
  for (int i = 0; i < D; ++i) result[i] = table[i];
  return result;
}

HOC Vector<3> cross(const Vector<3>& a, const Vector<3>& b) {
  return {{a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]}};
}

template <int D>
HOC Matrix<D> identity() {
  Matrix<D> result{};
  for (int i = 0; i < D; ++i) result[i][i] = 1;
  return result;
}

template <int D>
HOC Matrix<D> times(const Matrix<D>& a, const Matrix<D>& b) {
  Matrix<D> result{};
  for (int i = 0; i < D; ++i)
    for (int k = 0; k < D; ++k) result[i] = plus(result[i], a[i][k], b[k]);
  return result;
}

template <int D>
HOC Matrix<D> transposed(const Matrix<D>& a) {
  Matrix<D> result;
  for (int i = 0; i < D; ++i)
    for (int j = 0; j < D; ++j) result[i][j] = a[j][i];
  return result;
}

template <int D>
HOC Matrix<D> inverse_of(const Matrix<D>& matrix) {
  Matrix<3> padded = identity<3>();
  for (int i = 0; i < D; ++i)
    for (int j = 0; j < D; ++j) padded[i][j] = matrix[i][j];
  Matrix<D> inverse;
  for (int j = 0; j < D; ++j) {
    const Vector<3> cofactors = cross(padded[(j + 1) % 3], padded[(j + 2) % 3]);
    for (int i = 0; i < D; ++i) inverse[i][j] = cofactors[i] / dot(padded[j], cofactors);
  }
  return inverse;
}

// An entry of an array whose address counts from `base`.
template <class T = double>
HOC T& entry(const Strided& array, long long base, long long number, int i = 0, int j = 0) {
  if (array.cycle) number = (unsigned)number / (unsigned)array.every % (unsigned)array.cycle;
  return *(T*)(base + array.address + number * array.stride[0] + i * array.stride[1] + j * array.stride[2]);
}
