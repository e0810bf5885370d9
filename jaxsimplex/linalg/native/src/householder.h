// Householder reflections, and the two factorisations that are made of them (Golub and Van Loan,
// Matrix Computations, chapter 5). Both work in place on a matrix that is stored by columns.
#pragma once

#include "arithmetic.h"

namespace jaxsimplex::JAXSIMPLEX_ISA {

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
  for (Index i = 0; i < h.size; ++i) x[i * stride] = fl(x[i * stride] - fl(overlap * h.normal[i]));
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
    for (; j + 8 <= x.columns; j += 8) reflect_together<8>(h, x.corner(0, j));
    for (; j + 4 <= x.columns; j += 4) reflect_together<4>(h, x.corner(0, j));
    for (; j + 2 <= x.columns; j += 2) reflect_together<2>(h, x.corner(0, j));
    for (; j < x.columns; ++j) reflect_together<1>(h, x.corner(0, j));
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

// The orthogonal matrix H₀·H₁·…, where each reflection acts on the last entries of a vector.
template <class V>
struct Orthogonal {
  Reflection<V>* factors;
  Index count, size;

  template <class Arithmetic>
  void apply(const Arithmetic& fl, V* x) const {
    for (Index j = count - 1; j >= 0; --j) reflect(fl, factors[j], x + size - factors[j].size);
  }

  template <class Arithmetic>
  void apply_transposed(const Arithmetic& fl, V* x) const {
    for (Index j = 0; j < count; ++j) reflect(fl, factors[j], x + size - factors[j].size);
  }
};

// work = Q·R, for a tall or square matrix.
template <class V>
struct QR {
  template <class Arithmetic>
  QR(const Arithmetic& fl, Matrix<V> matrix, Arena& arena)
      : work(matrix),
        diagonal(arena.take<V>(work.columns)),
        q{arena.take<Reflection<V>>(work.columns), work.columns, work.rows} {
    for (Index j = 0; j < work.columns; ++j) {
      q.factors[j] = reflection(fl, &work(j, j), work.rows - j, diagonal[j]);
      reflect_columns(fl, q.factors[j], work.corner(j, j + 1), arena);
    }
  }

  V r(Index i, Index j) const { return i < j ? work(i, j) : i == j ? diagonal[j] : V{}; }

  Matrix<V> triangle(Arena& arena) const {
    const Matrix<V> copy = arena.columns<V>(work.columns, work.columns);
    fill(copy, [this](Index i, Index j) { return r(i, j); });
    return copy;
  }

  // R⁻¹, stored by rows.
  template <class Arithmetic>
  void invert(const Arithmetic& fl, Matrix<V> inverse) const {
    for (Index j = 0; j < work.columns; ++j) {
      const V pivot = fl(1 / diagonal[j]);
      Index i = 0;
      if constexpr (!Arithmetic::kEmulated && kWidth<V> > 1) {
        // Several rows together, so that their sums do not wait for each other.
        constexpr Index kRows = 4;
        for (; i + kRows <= j; i += kRows) {
          V sums[kRows] = {};
          for (Index c = i; c < j; ++c) {
            for (Index u = 0; u < kRows; ++u) sums[u] += inverse(i + u, c) * work(c, j);
          }
          for (Index u = 0; u < kRows; ++u) inverse(i + u, j) = -pivot * sums[u];
        }
      }
      for (; i < j; ++i) inverse(i, j) = fl(-pivot * fl.dot(&inverse(i, i), &work(i, j), j - i));
      for (i = 0; i < j; ++i) inverse(j, i) = V{};
      inverse(j, j) = pivot;
    }
  }

  Matrix<V> work;
  V* diagonal;
  Orthogonal<V> q;
};

// work = U·B·Vᵀ for a square matrix, with B upper bidiagonal (Golub and Kahan).
template <class V>
struct Bidiagonal {
  template <class Arithmetic>
  Bidiagonal(const Arithmetic& fl, Matrix<V> work, Arena& arena)
      : size(work.rows),
        diagonal(arena.take<V>(size)),
        above(arena.take<V>(size)),
        u{arena.take<Reflection<V>>(size), size, size},
        v{arena.take<Reflection<V>>(size), size - 1, size} {
    V* row = arena.take<V>(size * size / 2);
    for (Index j = 0; j < size; ++j) {
      const Index rest = size - j - 1;
      u.factors[j] = reflection(fl, &work(j, j), rest + 1, diagonal[j]);
      above[j] = V{};
      if (rest == 0) break;
      reflect_columns(fl, u.factors[j], work.corner(j, j + 1), arena);
      for (Index i = 0; i < rest; ++i) row[i] = work(j, j + 1 + i);
      v.factors[j] = reflection(fl, row, rest, above[j]);
      reflect_columns(fl, v.factors[j], work.corner(j + 1, j + 1).transposed(), arena);
      row += rest;
    }
  }

  // x becomes work⁻¹·x, or work⁻ᵀ·x.
  template <class Arithmetic>
  void solve(const Arithmetic& fl, V* x, bool transposed) const {
    const auto divided = [&](V top, Index i) {
      return Arithmetic::kEmulated ? fl(fl(top) / diagonal[i]) : top * (1 / diagonal[i]);
    };
    if (transposed) {
      v.apply_transposed(fl, x);
      x[0] = divided(x[0], 0);
      for (Index i = 1; i < size; ++i) x[i] = divided(x[i] - fl(above[i - 1] * x[i - 1]), i);
      u.apply(fl, x);
    } else {
      u.apply_transposed(fl, x);
      x[size - 1] = divided(x[size - 1], size - 1);
      for (Index i = size - 2; i >= 0; --i) x[i] = divided(x[i] - fl(above[i] * x[i + 1]), i);
      v.apply(fl, x);
    }
  }

  Index size;
  V *diagonal, *above;
  Orthogonal<V> u, v;
};

}  // namespace jaxsimplex::JAXSIMPLEX_ISA
