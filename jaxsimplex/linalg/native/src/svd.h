// The whole SVD, with one set in each lane: a bidiagonal form, and then implicitly shifted QR steps
// (Golub and Van Loan, Matrix Computations, section 8.6). Singular values are resolved to eps times
// the largest.
#pragma once

#include "full_rank.h"

namespace jaxsimplex::JAXSIMPLEX_ISA {

// Two or three steps find a singular value. Beyond the first of these counts every other step has
// no shift, which moves a zero singular value to the end.
constexpr int kUsualSteps = 4, kMostSteps = 60;

// The rotation that takes (f, g) to (length, 0). Lanes that are not `wanted` are left as they are.
template <class V>
struct Rotation {
  Rotation(V given_cosine, V given_sine) : cosine(given_cosine), sine(given_sine), length{} {}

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

// The rotations of one QR step.
template <class V>
struct Chain {
  Rotation<V> operator[](Index i) const { return {numbers[2 * i], numbers[2 * i + 1]}; }
  void set(Index i, const Rotation<V>& rotation) const {
    numbers[2 * i] = rotation.cosine, numbers[2 * i + 1] = rotation.sine;
  }

  Pointer<V> numbers;
};

// Applies each rotation in turn to its column and the next, `Count` rows at a time.
template <Index Count, class Arithmetic, class V>
void rotate_rows(const Arithmetic& fl, Chain<V> rotations, Index count, Pointer<V> first,
                 Index across) {
  V carried[Count];
  for (Index i = 0; i < Count; ++i) carried[i] = first[i];
  for (Index j = 0; j < count; ++j, first = first + across) {
    const Rotation<V> rotation = rotations[j];
    for (Index i = 0; i < Count; ++i) {
      V next = first[across + i];
      rotation.apply(fl, carried[i], next);
      first[i] = carried[i], carried[i] = next;
    }
  }
  for (Index i = 0; i < Count; ++i) first[i] = carried[i];
}

// The rotations of a few QR steps. They are applied together to a few rows at a time, which then
// stay in the cache.
template <class V>
class Rotations {
 public:
  static constexpr Index kSteps = 4;

  Rotations(Matrix<V> target, Arena& arena)
      : target_(target), all_(arena.rows<V>(kSteps, 2 * target.columns)) {}

  // Room for the next step's rotations.
  template <class Arithmetic>
  Chain<V> next(const Arithmetic& fl, Index count) {
    if (steps_ == kSteps) apply(fl);
    counts_[steps_] = count;
    return {all_.at(steps_++, 0)};
  }

  template <class Arithmetic>
  void apply(const Arithmetic& fl) {
    in_groups(0, target_.rows, [&](auto rows, Index i) {
      for (Index step = 0; step < steps_; ++step) {
        rotate_rows<rows>(fl, Chain<V>{all_.at(step, 0)}, counts_[step], target_.at(i, 0),
                          target_.across);
      }
    });
    steps_ = 0;
  }

 private:
  Matrix<V> target_, all_;
  Index counts_[kSteps] = {}, steps_ = 0;
};

// The last two rows of B that are still joined, which each lane has in a place of its own.
template <class V>
struct Corner {
  // Also drops the `negligible` entries of `above`.
  Corner(Pointer<const V> diagonal, Pointer<V> above, Index last, V negligible) {
    V previous{}, place{};
    for (Index i = 0; i < last; ++i) {
      const Mask<V> joined = abs(above[i]) > negligible;
      before = joined ? previous : before, previous = above[i] = joined ? above[i] : V{};
      first = joined ? diagonal[i] : first, second = joined ? diagonal[i + 1] : second;
      between = joined ? previous : between, end = joined ? place + 1 : end;
      place += 1;
    }
  }

  // The eigenvalue of this block of BᵀB that is nearer its last entry.
  V wilkinson_shift() const {
    const V corner = second * second + between * between, side = first * between;
    const V gap = (first * first + before * before - corner) / 2;
    const V divisor = gap + with_sign(sqrt(gap * gap + side * side), gap);
    return corner - (divisor != 0 ? side * side / divisor : V{});
  }

  // `end` is the second row's number, or 0 once B is diagonal.
  V before{}, first{}, between{}, second{}, end{};
};

// One QR step on the rows up to `last`. It starts afresh below each zero, in each lane for itself.
template <class Arithmetic, class V>
void qr_step(const Arithmetic& fl, Pointer<V> diagonal, Pointer<V> above, Index last, V shift,
             Mask<V> active, Chain<V> left, Chain<V> right) {
  V bulge{};
  Mask<V> fresh = V{} == 0, joined = above[0] != 0;
  // Row i, and the entry of `above` in the row before it.
  V own = diagonal[0], beside = above[0], previous{};
  for (Index i = 0; i < last; ++i) {
    const Rotation<V> column(fl, fresh ? own * own - shift : previous, fresh ? own * beside : bulge,
                             active & joined);
    if (i > 0) above[i - 1] = fresh ? previous : column.length;
    column.apply(fl, own, beside);
    const Rotation<V> row(fl, own, fl(column.sine * diagonal[i + 1]), active);
    previous = beside, own = fl(column.cosine * diagonal[i + 1]);
    row.apply(fl, previous, own);
    fresh = !joined, joined = above[i + 1] != 0;
    bulge = fl(row.sine * above[i + 1]), beside = fl(row.cosine * above[i + 1]);
    diagonal[i] = row.length, right.set(i, column), left.set(i, row);
  }
  above[last - 1] = previous, diagonal[last] = own;
}

// Makes B diagonal, and rotates the columns of `left` and `right` along. Returns where it did.
template <class Arithmetic, class V>
Mask<V> diagonalise(const Arithmetic& fl, const Bidiagonal<V>& b, Matrix<V> left, Matrix<V> right,
                    Arena arena) {
  Rotations<V> of_rows(left, arena), of_columns(right, arena);
  const V size = max(largest(b.diagonal, b.size), largest(b.above, b.size));
  const V negligible = size * (fl.template eps<Scalar<V>>() / 2);
  V end{}, steps{};
  Mask<V> shifted{};
  for (Index last = b.size - 1;;) {
    const Corner<V> corner(b.diagonal, b.above, last, negligible);
    steps = corner.end == end ? steps + 1 : V{}, end = corner.end;
    shifted = (steps < kUsualSteps) | !shifted;
    const Mask<V> active = (end > 0) & (steps < kMostSteps);
    if (!any(active)) break;
    while (!any(end == splat<V>(last))) --last;
    // An exact zero would stop the step from reaching the rows below it.
    V rest = active ? end : V{};
    for (Index i = 0; i < last; ++i, rest -= 1) {
      const Mask<V> lost = (rest > 0) & (abs(b.diagonal[i]) < negligible / 4);
      b.diagonal[i] = lost ? fl(negligible / 4) : b.diagonal[i];
    }
    const V shift = shifted ? corner.wilkinson_shift() : V{};
    qr_step(fl, b.diagonal, b.above, last, shift, active, of_rows.next(fl, last),
            of_columns.next(fl, last));
  }
  of_rows.apply(fl), of_columns.apply(fl);
  return end == 0;
}

// matrix = U·diag(values)·rightᵀ, in no set order, for a finite matrix whose columns are brought
// into range by their `scale`. `left` is sides·U, for right sides in the rows of `sides`; or U
// itself if those have no data.
template <class V>
struct Svd {
  template <class Arithmetic>
  JAXSIMPLEX_APART Svd(const Arithmetic& fl, Matrix<V> matrix, Pointer<const V> scale,
                       Matrix<V> sides, Arena& arena)
      : size(std::min(matrix.rows, matrix.columns)) {
    const Matrix<V> work = arena.columns<V>(matrix.upright().rows, size);
    const bool tall = matrix.rows > matrix.columns;
    fill(tall ? work : work.transposed(),
         [&](Index i, Index j) { return fl(matrix(i, j) * scale[j]); });
    const Core<V> core(fl, work, is_long(work.rows, size), arena);
    const Bidiagonal<V> b(fl, core.matrix, arena);
    const auto formed = [&](const Orthogonal<V>& q, Index rows) {
      Matrix<V> x = arena.columns<V>(rows, size);
      x.rows = q.size;
      fill(x, [](Index, Index) { return V{}; });
      for (Index j = 0; j < size; ++j) x(j, j) = splat<V>(1);
      q.multiply(fl, x, true, arena);
      return x;
    };
    right = formed(tall ? b.v : b.u, matrix.columns);
    left = sides.data
               ? projected(fl, sides, tall ? core.outer : Orthogonal<V>{}, tall ? b.u : b.v, arena)
               : formed(tall ? b.u : b.v, matrix.rows);
    converged = diagonalise(fl, b, tall ? left : right, tall ? right : left, arena);
    values = b.diagonal;
    for (Index j = 0; j < size; ++j) {
      const V sign = with_sign(splat<V>(1), values[j]);
      for (Index i = 0; i < left.rows; ++i) left(i, j) *= sign;
      values[j] = abs(values[j]);
    }
    if (core.outer.size > 0 && !(tall && sides.data)) {
      Matrix<V>& longer = tall ? left : right;
      longer.rows = work.rows;
      fill(longer.corner(size, 0), [](Index, Index) { return V{}; });
      core.outer.multiply(fl, longer, false, arena);
    }
  }

  Index size;
  Matrix<V> left, right;
  Pointer<V> values;
  Mask<V> converged;

 private:
  template <class Arithmetic>
  Matrix<V> projected(const Arithmetic& fl, Matrix<V> sides, const Orthogonal<V>& outer,
                      const Orthogonal<V>& inner, Arena& arena) const {
    const Matrix<V> found = arena.columns<V>(sides.rows, size);
    Pointer<V> side = arena.take<V>(sides.columns);
    for (Index f = 0; f < sides.rows; ++f) {
      for (Index i = 0; i < sides.columns; ++i) side[i] = fl(sides(f, i));
      outer.apply_transposed(fl, side);
      inner.apply_transposed(fl, side);
      for (Index j = 0; j < size; ++j) found(f, j) = side[j];
    }
    return found;
  }
};

}  // namespace jaxsimplex::JAXSIMPLEX_ISA
