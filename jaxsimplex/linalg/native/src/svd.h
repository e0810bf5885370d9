// The whole SVD, with one set in each lane: a bidiagonal form, and then implicitly shifted QR steps
// (Golub and Van Loan, Matrix Computations, section 8.6). Singular values are resolved to eps times
// the largest.
#pragma once

#include <optional>

#include "full_rank.h"

namespace jaxsimplex::JAXSIMPLEX_ISA {

// Two or three steps find a singular value. Beyond the first of these counts every other step has
// no shift, which moves a zero singular value to the end.
constexpr int kUsualSteps = 4, kMostSteps = 60;

// The rotation that takes (f, g) to (length, 0). Lanes that are not `wanted` are left as they are.
template <class V>
struct Rotation {
  template <class Arithmetic>
  Rotation(const Arithmetic& fl, V f, V g, Mask<V> wanted) {
    const V square = f * f + g * g, root = sqrt(square), inverse = root * (1 / square);
    // Squares that underflow would spoil the rotation, and such numbers are negligible.
    wanted &= (g != 0) & (square > kTiny<V> / kEps<V>);
    cosine = wanted ? fl(f * inverse) : splat<V>(1);
    sine = wanted ? fl(g * inverse) : V{};
    length = wanted ? fl(root) : f;
  }

  template <class Arithmetic>
  void apply(const Arithmetic& fl, V& a, V& b) const {
    const V first = fl(fl(cosine * a) + fl(sine * b));
    b = fl(fl(cosine * b) - fl(sine * a));
    a = first;
  }

  V cosine, sine, length;
};

// Applies each rotation in turn to its column and the next, `Count` rows at a time.
template <Index Count, class Arithmetic, class V>
void rotate_rows(const Arithmetic& fl, const Rotation<V>* rotations, Index count, V* first,
                 Index across) {
  V carried[Count];
  for (Index i = 0; i < Count; ++i) carried[i] = first[i];
  for (Index j = 0; j < count; ++j, first += across) {
    const Rotation<V> rotation = rotations[j];
    for (Index i = 0; i < Count; ++i) {
      V next = first[across + i];
      rotation.apply(fl, carried[i], next);
      first[i] = carried[i], carried[i] = next;
    }
  }
  for (Index i = 0; i < Count; ++i) first[i] = carried[i];
}

template <class Arithmetic, class V>
void rotate(const Arithmetic& fl, const Rotation<V>* rotations, Index count, Matrix<V> matrix) {
  Index i = 0;
  for (; i + 4 <= matrix.rows; i += 4)
    rotate_rows<4>(fl, rotations, count, &matrix(i, 0), matrix.across);
  for (; i < matrix.rows; ++i) rotate_rows<1>(fl, rotations, count, &matrix(i, 0), matrix.across);
}

// The eigenvalue of BᵀB's last 2×2 block that is nearer its last entry.
template <class V>
V wilkinson_shift(const V* diagonal, const V* above, Index last) {
  const V d = diagonal[last - 1], e = above[last - 1], before = last > 1 ? above[last - 2] : V{};
  const V corner = diagonal[last] * diagonal[last] + e * e, side = d * e;
  const V gap = (d * d + before * before - corner) / 2;
  const V divisor = gap + with_sign(sqrt(gap * gap + side * side), gap);
  return corner - (divisor != 0 ? side * side / divisor : V{});
}

// One QR step on the rows up to `last`. It starts afresh below each zero, in each lane for itself.
template <class Arithmetic, class V>
void qr_step(const Arithmetic& fl, V* diagonal, V* above, Index last, V shift, Mask<V> active,
             Rotation<V>* left, Rotation<V>* right) {
  V bulge{};
  Mask<V> fresh = V{} == 0, joined = above[0] != 0;
  for (Index i = 0; i < last; ++i) {
    const V f = fresh ? diagonal[i] * diagonal[i] - shift : above[std::max<Index>(i - 1, 0)];
    const Rotation<V> column(fl, f, fresh ? diagonal[i] * above[i] : bulge, active & joined);
    if (i > 0) above[i - 1] = fresh ? above[i - 1] : column.length;
    V below{};
    column.apply(fl, diagonal[i], above[i]), column.apply(fl, below, diagonal[i + 1]);
    const Rotation<V> row(fl, diagonal[i], below, active);
    diagonal[i] = row.length, bulge = V{};
    row.apply(fl, above[i], diagonal[i + 1]);
    fresh = !joined, joined = above[i + 1] != 0;
    if (i + 1 < last) row.apply(fl, bulge, above[i + 1]);
    right[i] = column, left[i] = row;
  }
}

// Makes B diagonal, and rotates the columns of `left` and `right` along. Returns where it did.
template <class Arithmetic, class V>
Mask<V> diagonalise(const Arithmetic& fl, const Bidiagonal<V>& b, Matrix<V> left, Matrix<V> right,
                    Arena arena) {
  Rotation<V>*of_rows = arena.take<Rotation<V>>(b.size),
  *of_columns = arena.take<Rotation<V>>(b.size);
  const V size = max(largest(b.diagonal, b.size), largest(b.above, b.size));
  const V negligible = size * (fl.template eps<Scalar<V>>() / 2);
  Mask<V> converged = V{} == 0;
  for (Index last = b.size - 1; last > 0; --last) {
    for (int step = 0;; ++step) {
      for (Index i = 0; i < last; ++i) b.above[i] = abs(b.above[i]) > negligible ? b.above[i] : V{};
      const Mask<V> active = b.above[last - 1] != 0;
      if (step == kMostSteps) converged &= !active;
      if (step == kMostSteps || !any(active)) break;
      // An exact zero would stop the step from reaching the rows below it.
      for (Index i = 0; i < last; ++i) {
        b.diagonal[i] =
            active & (abs(b.diagonal[i]) < negligible / 4) ? fl(negligible / 4) : b.diagonal[i];
      }
      const bool shifted = step < kUsualSteps || step % 2 == 1;
      const V shift = shifted ? wilkinson_shift(b.diagonal, b.above, last) : V{};
      qr_step(fl, b.diagonal, b.above, last, shift, active, of_rows, of_columns);
      rotate(fl, of_rows, last, left), rotate(fl, of_columns, last, right);
    }
  }
  return converged;
}

// x becomes q·x. With `identity`, x starts as the identity, most of which each reflection misses.
template <class Arithmetic, class V>
void multiply(const Arithmetic& fl, const Orthogonal<V>& q, Matrix<V> x, bool identity,
              Arena arena) {
  if (identity) fill(x, [](Index i, Index j) { return splat<V>(i == j); });
  for (Index j = q.count - 1; j >= 0; --j) {
    const Index start = q.size - q.factors[j].size;
    reflect_columns(fl, q.factors[j], x.corner(start, identity ? start : 0), arena);
  }
}

// matrix = U·diag(values)·rightᵀ, in no set order, for a finite matrix that is scaled into range.
// `left` is sides·U, for right sides in the rows of `sides`; or U itself if those have no data.
template <class V>
struct Svd {
  template <class Arithmetic>
  Svd(const Arithmetic& fl, Matrix<V> matrix, Matrix<V> sides, Arena& arena)
      : size(std::min(matrix.rows, matrix.columns)) {
    const Matrix<V> work = upright_copy(fl, matrix, arena);
    const bool tall = matrix.rows > matrix.columns;
    std::optional<QR<V>> qr;
    if (work.rows > size) qr.emplace(fl, work, arena);
    const Bidiagonal<V> b(fl, qr ? qr->triangle(arena) : work, arena);
    const Orthogonal<V>*outer = qr ? &qr->q : nullptr, *outer_left = tall ? outer : nullptr;
    const auto formed = [&](const Orthogonal<V>& q, Index rows) {
      Matrix<V> x = arena.columns<V>(rows, size);
      x.rows = size;
      multiply(fl, q, x, true, arena);
      return x;
    };
    right = formed(tall ? b.v : b.u, matrix.columns);
    left = sides.data ? projected(fl, sides, outer_left, tall ? b.u : b.v, arena)
                      : formed(tall ? b.u : b.v, matrix.rows);
    converged = diagonalise(fl, b, tall ? left : right, tall ? right : left, arena);
    values = b.diagonal;
    for (Index j = 0; j < size; ++j) {
      for (Index i = 0; i < size; ++i) right(i, j) = values[j] < 0 ? -right(i, j) : right(i, j);
      values[j] = abs(values[j]);
    }
    if (outer && !(tall && sides.data)) {
      Matrix<V>& longer = tall ? left : right;
      longer.rows = work.rows;
      fill(longer.corner(size, 0), [](Index, Index) { return V{}; });
      multiply(fl, *outer, longer, false, arena);
    }
  }

  Index size;
  Matrix<V> left, right;
  V* values;
  Mask<V> converged;

 private:
  template <class Arithmetic>
  Matrix<V> projected(const Arithmetic& fl, Matrix<V> sides, const Orthogonal<V>* outer,
                      const Orthogonal<V>& inner, Arena& arena) const {
    const Matrix<V> found = arena.columns<V>(sides.rows, size);
    V* side = arena.take<V>(sides.columns);
    for (Index f = 0; f < sides.rows; ++f) {
      for (Index i = 0; i < sides.columns; ++i) side[i] = fl(sides(f, i));
      if (outer) outer->apply_transposed(fl, side);
      inner.apply_transposed(fl, side);
      for (Index j = 0; j < size; ++j) found(f, j) = side[j];
    }
    return found;
  }
};

}  // namespace jaxsimplex::JAXSIMPLEX_ISA
