// Householder reflections, and the QR factorisation that is made of them (Golub and Van Loan,
// Matrix Computations, chapter 5). It works in place on a matrix that is stored by columns.
#pragma once

#include "triangle.h"

namespace jaxsimplex::JAXSIMPLEX_ISA {

// Longer columns are reflected twice in one pass, since moving them costs more than the arithmetic.
constexpr Index kMostRowsForOneReflection = 12;

// I - weight·normal·normalᵀ.
template <class V>
struct Reflection {
  V weight;
  const V* normal;
  Index size;
};

// The reflection that takes x to `image` times the first axis. Its normal overwrites x.
template <class Arithmetic, class V>
Reflection<V> reflection(const Arithmetic& fl, V* x, Index size, V& image) {
  const V first = x[0];
  if (size == 1) {
    image = first;
    return {V{}, x, 1};
  }
  V unit = splat<V>(1);
  if constexpr (Arithmetic::kEmulated) {  // or the squares could leave a narrow format's range
    unit = 2 * binade(largest(x, size));
    for (Index i = 0; i < size; ++i) x[i] = fl(x[i] / unit);
  }
  const V pivot = x[0], tail = fl.dot(x + 1, x + 1, size - 1);
  // Squares that underflow would spoil orthogonality, and such a tail is far below the rounding.
  const Mask<V> needed = tail > kTiny<V> / kEps<V>;
  const V length = with_sign(fl(sqrt(fl(fl(pivot * pivot) + tail))), pivot);
  const V head = needed ? fl(pivot + length) : splat<V>(1), inverse = 1 / head;
  for (Index i = 1; i < size; ++i) x[i] = Arithmetic::kEmulated ? fl(x[i] / head) : x[i] * inverse;
  x[0] = splat<V>(1);
  image = needed ? fl(-length * unit) : first;
  return {needed ? fl(head / length) : V{}, x, size};
}

// Reflects one vector, whose entries lie `stride` apart.
template <class Arithmetic, class V>
void reflect(const Arithmetic& fl, const Reflection<V>& h, V* x, Index stride = 1) {
  if (h.size == 1) return;
  const V overlap = fl(h.weight * fl.dot(x, h.normal, h.size, stride));
  const Arithmetic local = fl;  // which the stores cannot alias
  const V* normal = h.normal;
  x[0] = local(x[0] - overlap);
  for (Index i = 1; i < h.size; ++i)
    x[i * stride] = local(x[i * stride] - local(overlap * normal[i]));
}

// Calls `use(count, index)` on groups of 4, 2 and 1 indices. The count is known when compiling.
template <class Use>
[[gnu::always_inline]] inline void in_groups(Index index, Index end, Use use) {
  const Index rest = (end - index) % 4;
  for (; index + 4 <= end; index += 4) use(Known<4>{}, index);
  if (rest >= 2) use(Known<2>{}, end - rest);
  if (rest % 2 == 1) use(Known<1>{}, end - 1);
}

// Reflects `Count` columns together, so that their sums do not wait for each other.
template <Index Count, class V>
void reflect_together(const Reflection<V>& h, Matrix<V> x) {
  V overlap[Count];
  for (Index j = 0; j < Count; ++j) overlap[j] = x(0, j);
  for (Index i = 1; i < h.size; ++i) {
    for (Index j = 0; j < Count; ++j) overlap[j] += h.normal[i] * x(i, j);
  }
  for (Index j = 0; j < Count; ++j) x(0, j) -= overlap[j] *= h.weight;
  for (Index i = 1; i < h.size; ++i) {
    const V normal = h.normal[i];
    for (Index j = 0; j < Count; ++j) x(i, j) -= overlap[j] * normal;
  }
}

template <class Arithmetic, class V>
void reflect_columns(const Arithmetic& fl, const Reflection<V>& h, Matrix<V> x, Arena arena) {
  if (h.size == 1) return;
  Index j = 0;
  if constexpr (!Arithmetic::kEmulated && kWidth<V> > 1) {
    in_groups(0, x.columns,
              [&](auto count, Index column) { reflect_together<count>(h, x.corner(0, column)); });
  } else if (!Arithmetic::kEmulated && x.across == 1) {  // one set: its rows fill the vectors
    V* overlap = arena.take<V>(x.columns);
    std::fill_n(overlap, x.columns, V{});
    for (Index i = 0; i < h.size; ++i) {
      const V *row = &x(i, 0), normal = h.weight * h.normal[i];
      for (j = 0; j < x.columns; ++j) overlap[j] += normal * row[j];
    }
    for (Index i = 0; i < h.size; ++i) {
      V *row = &x(i, 0), normal = h.normal[i];
      for (j = 0; j < x.columns; ++j) row[j] -= normal * overlap[j];
    }
  } else {
    for (; j < x.columns; ++j) reflect(fl, h, &x(0, j), x.down);
  }
}

// Reflects `Count` columns by h and then by g, which is one entry shorter, in the two passes that
// one reflection takes. `coupling` is the product of their normals.
template <Index Count, class V>
void reflect_twice(const Reflection<V>& h, const Reflection<V>& g, V coupling, Matrix<V> x) {
  V first[Count], second[Count];
  for (Index j = 0; j < Count; ++j) first[j] = x(0, j), second[j] = V{};
  for (Index i = 1; i < h.size; ++i) {
    for (Index j = 0; j < Count; ++j) {
      first[j] += h.normal[i] * x(i, j), second[j] += g.normal[i - 1] * x(i, j);
    }
  }
  for (Index j = 0; j < Count; ++j) {
    x(0, j) -= first[j] *= h.weight;
    second[j] = g.weight * (second[j] - coupling * first[j]);
  }
  for (Index i = 1; i < h.size; ++i) {
    const V a = h.normal[i], b = g.normal[i - 1];
    for (Index j = 0; j < Count; ++j) x(i, j) = x(i, j) - first[j] * a - second[j] * b;
  }
}

// The orthogonal matrix H₀·H₁·…, where each reflection acts on the last entries of a vector.
template <class V>
struct Orthogonal {
  // Normal j is column j, from the diagonal down.
  Matrix<V> normals;
  V* weights;
  Index size;

  // The first entry on which reflection j acts.
  Index start(Index j) const { return size - normals.rows + j; }
  Reflection<V> operator[](Index j) const { return {weights[j], &normals(j, j), normals.rows - j}; }

  // Makes reflection j from the vector that is in its normal's place.
  template <class Arithmetic>
  Reflection<V> make(const Arithmetic& fl, Index j, V& image) const {
    const Reflection<V> made = reflection(fl, &normals(j, j), normals.rows - j, image);
    weights[j] = made.weight;
    return made;
  }

  template <class Arithmetic>
  void apply(const Arithmetic& fl, V* x) const {
    JAXSIMPLEX_UNROLL for (Index j = normals.columns - 1; j >= 0; --j)
        reflect(fl, (*this)[j], x + start(j));
  }

  template <class Arithmetic>
  void apply_transposed(const Arithmetic& fl, V* x) const {
    JAXSIMPLEX_UNROLL for (Index j = 0; j < normals.columns; ++j)
        reflect(fl, (*this)[j], x + start(j));
  }

  // x becomes this matrix times x. If x is `upper` triangular, each reflection misses some of it.
  template <class Arithmetic>
  void multiply(const Arithmetic& fl, Matrix<V> x, bool upper, Arena arena) const {
    for (Index j = normals.columns - 1; j >= 0; --j) {
      reflect_columns(fl, (*this)[j], x.corner(start(j), upper ? start(j) : 0), arena);
    }
  }
};

// work = Q·R, for a tall or square matrix.
template <class V>
struct QR : Triangle<V> {
  using Triangle<V>::work, Triangle<V>::diagonal;

  template <class Arithmetic>
  QR(const Arithmetic& fl, Matrix<V> matrix, Arena& arena)
      : Triangle<V>{matrix, arena.take<V>(matrix.columns)},
        q{matrix, arena.take<V>(work.columns), work.rows} {
    Index paired = 0;
    if constexpr (!Arithmetic::kEmulated && kWidth<V> > 1) {
      const Index most = std::min(work.columns - 2, work.rows - kMostRowsForOneReflection + 1);
      paired = std::max<Index>(most, 0) / 2 * 2;
      JAXSIMPLEX_UNROLL for (Index j = 0; j < paired; j += 2) {
        const Reflection<V> h = q.make(fl, j, diagonal[j]);
        reflect(fl, h, &work(j, j + 1));
        const Reflection<V> g = q.make(fl, j + 1, diagonal[j + 1]);
        const V coupling = fl.dot(h.normal + 1, g.normal, g.size);
        in_groups(j + 2, work.columns, [&](auto count, Index column) {
          reflect_twice<count>(h, g, coupling, work.corner(j, column));
        });
      }
    }
    JAXSIMPLEX_UNROLL for (Index j = paired; j < work.columns; ++j) {
      reflect_columns(fl, q.make(fl, j, diagonal[j]), work.corner(j, j + 1), arena);
    }
  }

  // The transposed pseudo-inverse, Q·R⁻ᵀ, from R⁻¹.
  template <class Arithmetic>
  Matrix<V> dual(const Arithmetic& fl, Matrix<V> inverse, Arena& arena) const {
    const Matrix<V> found = arena.columns<V>(work.rows, work.columns);
    fill(found, [&](Index i, Index j) { return i < work.columns ? inverse(j, i) : V{}; });
    q.multiply(fl, found, false, arena);
    return found;
  }

  Orthogonal<V> q;
};

}  // namespace jaxsimplex::JAXSIMPLEX_ISA
