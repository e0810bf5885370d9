// The reduction of a tall or square matrix to bidiagonal form, which is the first stage of the SVD.
#pragma once

#include "householder.h"

namespace jaxsimplex::JAXSIMPLEX_ISA {

// Up to this size the columns stay in the nearest cache, and separate passes are as fast.
constexpr Index kMostForSeparatePasses = 16;

// A QR first, and then the reduction of its triangle, takes fewer operations from this shape on.
constexpr bool is_long(Index rows, Index columns) { return 3 * rows >= 5 * columns; }

// work = U·B·Vᵀ, with B upper bidiagonal (Golub and Kahan).
template <class V>
struct Bidiagonal {
  Bidiagonal() = default;

  template <class Arithmetic>
  JAXSIMPLEX_STAGE Bidiagonal(const Arithmetic& fl, Matrix<V> work, Arena& arena)
      : size(work.columns),
        diagonal(arena.take<V>(size)),
        above(arena.take<V>(size)),
        u{work, arena.take<V>(size), work.rows},
        v{arena.columns<V>(size - 1, size - 1), arena.take<V>(size), size} {
    Index swept = 0;
    if constexpr (!Arithmetic::kEmulated && kSavesPasses) {
      swept = std::max<Index>(size - kMostForSeparatePasses, 0);
      if (swept > 0) reduce_in_sweeps(work, swept, arena);
    }
    JAXSIMPLEX_UNROLL for (Index j = swept; j < size - 1; ++j) {
      reflect_columns(fl, u.make(fl, j, diagonal[j]), work.corner(j, j + 1), arena);
      for (Index i = j; i < size - 1; ++i) v.normals(i, j) = work(j, i + 1);
      reflect_columns(fl, v.make(fl, j, above[j]), work.corner(j + 1, j + 1).transposed(), arena);
    }
    u.make(fl, size - 1, diagonal[size - 1]);
    above[size - 1] = V{};
  }

  // Both reflections of a step, before they are applied: entry (i, c) is still to lose
  // left[i]·overlaps[c] + products[i]·right[c].
  struct Pending {
    Pointer<const V> left;
    Pointer<V> overlaps, products, right;

    void apply(Matrix<V> work, Index first, Index c) const {
      const Pointer<V> column = work.at(0, c);
      assign<V>(column, first, work.rows, [&](auto strip) {
        return strip.read(column) - strip.read(left) * overlaps[c] -
               strip.read(products) * right[c];
      });
    }
  };

  // The first steps, each in one sweep over the columns in place of four (Howell, Demmel, Fulton,
  // Hammarling and Marmol, ACM TOMS 34, 2008).
  void reduce_in_sweeps(Matrix<V> work, Index steps, Arena arena) {
    const Hardware fl;
    const Index rows = work.rows;
    const Matrix<V> zeros = arena.columns<V>(rows, 4);
    fill(zeros, [](Index, Index) { return V{}; });
    Pending pending{zeros.at(0, 0), zeros.at(0, 0), zeros.at(0, 1), zeros.at(0, 2)};
    const Pointer<V> sums = zeros.at(0, 3);
    for (Index j = 0; j < steps; ++j) {
      Pointer<V> row = v.normals.at(j, j);
      pending.apply(work, j, j);
      u.make(fl, j, diagonal[j]);
      std::fill_n(sums, rows, V{});
      in_groups(j + 1, size,
                [&](auto count, Index c) { sweep<count>(work, j, c, pending, row, sums); });
      const Index rest = size - j - 1;
      const V lead = row[0];
      const V weight = v.make(fl, j, above[j]).weight;
      // `sums` was formed with the row as it was before the reflection divided it by this.
      const V scale = weight != 0 ? 1 / (lead - above[j]) : V{};
      const V coupling = fl.dot(pending.overlaps + j + 1, row, rest);
      assign<V>(pending.products, j + 1, rows, [&](auto strip) {
        return weight * (strip.read(work.at(0, j + 1)) + scale * strip.read(sums) -
                         coupling * strip.read(work.at(0, j)));
      });
      std::copy_n(row, rest, pending.right + j + 1);
      pending.left = work.at(0, j);
    }
    for (Index c = steps; c < size; ++c) pending.apply(work, steps, c);
  }

  // Step j on `Count` columns from c: applies what is pending, finds their overlaps with the new
  // left reflection and so their entries of `row`, and adds them times those entries to `sums`.
  template <Index Count>
  void sweep(Matrix<V> work, Index j, Index c, const Pending& pending, Pointer<V> row,
             Pointer<V> sums) const {
    Pointer<V> column[Count];
    V overlap[Count], right[Count], entry[Count];
    Strip<V> next[Count];
    JAXSIMPLEX_UNROLL for (Index k = 0; k < Count; ++k) {
      column[k] = work.at(0, c + k), next[k] = Strip<V>{};
      overlap[k] = pending.overlaps[c + k], right[k] = pending.right[c + k];
    }
    Pointer<const V> normal = work.at(0, j);
    in_strips<V>(j, work.rows, [&](auto strip) {
      const Strip<V> left = strip.read(pending.left), product = strip.read(pending.products);
      const Strip<V> along = strip.read(normal);
      for (Index k = 0; k < Count; ++k) {
        const Strip<V> own = strip.read(column[k]) - left * overlap[k] - product * right[k];
        strip.write(column[k], own);
        next[k] += along * own;
      }
    });
    totals<V>(next, overlap);
    const V weight = u.weights[j];
    for (Index k = 0; k < Count; ++k) {
      const Index place = c + k - j - 1;
      const V own = column[k][j] - (overlap[k] *= weight);
      pending.overlaps[c + k] = overlap[k], row[place] = own, entry[k] = place > 0 ? own : V{};
    }
    in_strips<V>(j + 1, work.rows, [&](auto strip) {
      Strip<V> sum = strip.read(sums);
      for (Index k = 0; k < Count; ++k) sum += strip.read(column[k]) * entry[k];
      strip.write(sums, sum);
    });
  }

  // x becomes work⁻¹·x, or work⁻ᵀ·x, for a square matrix.
  template <class Arithmetic>
  void solve(const Arithmetic& fl, Pointer<V> x, bool transposed) const {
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
  Pointer<V> diagonal, above;
  Orthogonal<V> u, v;
};

}  // namespace jaxsimplex::JAXSIMPLEX_ISA
