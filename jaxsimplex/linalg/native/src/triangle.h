// An upper triangular matrix R, as a QR or a Cholesky factorisation leaves it.
#pragma once

#include "arithmetic.h"

namespace jaxsimplex::JAXSIMPLEX_ISA {

// A larger triangle is inverted four rows at a time.
constexpr Index kMostForOneRow = 12;

// The entries above the diagonal are those of `work`, which is stored by columns.
template <class V>
struct Triangle {
  V r(Index i, Index j) const { return i < j ? work(i, j) : i == j ? diagonal[j] : V{}; }

  Matrix<V> triangle(Arena& arena) const {
    const Matrix<V> copy = arena.columns<V>(work.columns, work.columns);
    fill(copy, [this](Index i, Index j) { return r(i, j); });
    return copy;
  }

  // R⁻¹, stored by rows.
  template <class Arithmetic>
  void invert(const Arithmetic& fl, Matrix<V> inverse) const {
    const Index k = work.columns;
    JAXSIMPLEX_UNROLL for (Index j = 0; j < k; ++j) {
      for (Index i = 0; i < j; ++i) inverse(j, i) = V{};
      inverse(j, j) = fl(1 / diagonal[j]);
    }
    Index grouped = 0;
    if constexpr (!Arithmetic::kEmulated && kWidth<V> > 1) {
      grouped = k > kMostForOneRow ? (k - 1) / 4 * 4 : 0;
      JAXSIMPLEX_UNROLL for (Index i = 0; i < grouped; i += 4) invert_four_rows(inverse, i);
    }
    JAXSIMPLEX_UNROLL for (Index j = grouped + 1; j < k; ++j) {
      JAXSIMPLEX_UNROLL for (Index i = grouped; i < j; ++i) {
        inverse(i, j) = fl(-inverse(j, j) * fl.dot(&inverse(i, i), &work(i, j), j - i));
      }
    }
  }

  // Two columns at a time, which gives eight sums that do not wait for each other.
  void invert_four_rows(Matrix<V> inverse, Index i) const {
    JAXSIMPLEX_UNROLL for (Index j = i + 1; j < work.columns; j += 2) {
      const Index next = std::min(j + 1, work.columns - 1);
      V first[4] = {}, second[4] = {};
      for (Index c = i; c < j; ++c) {
        for (Index u = 0; u < 4; ++u) {
          first[u] += inverse(i + u, c) * work(c, j);
          second[u] += inverse(i + u, c) * work(c, next);
        }
      }
      for (Index u = 0; u < 4; ++u) {
        if (i + u < j) inverse(i + u, j) = -inverse(j, j) * first[u];
        if (i + u < next && j < next) {
          inverse(i + u, next) =
              -inverse(next, next) * (second[u] + inverse(i + u, j) * work(j, next));
        }
      }
    }
  }

  Matrix<V> work;
  V* diagonal;
};

}  // namespace jaxsimplex::JAXSIMPLEX_ISA
