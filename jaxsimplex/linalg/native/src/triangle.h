// An upper triangular matrix R, as a QR or a Cholesky factorisation leaves it.
#pragma once

#include "arithmetic.h"
#include "strips.h"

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
  JAXSIMPLEX_STAGE void invert(const Arithmetic& fl, Matrix<V> inverse) const {
    const Index k = work.columns;
    JAXSIMPLEX_UNROLL for (Index j = 0; j < k; ++j) {
      for (Index i = 0; i < j; ++i) inverse(j, i) = V{};
      inverse(j, j) = fl(1 / diagonal[j]);
    }
    Index grouped = 0;
    if constexpr (!Arithmetic::kEmulated && kSavesPasses) {
      grouped = k > kMostForOneRow ? (k - 1) / 4 * 4 : 0;
      JAXSIMPLEX_UNROLL for (Index i = 0; i < grouped; i += 4) invert_four_rows(inverse, i);
    }
    JAXSIMPLEX_UNROLL for (Index j = grouped + 1; j < k; ++j) {
      JAXSIMPLEX_UNROLL for (Index i = grouped; i < j; ++i) {
        inverse(i, j) = fl(-inverse(j, j) * fl.dot(inverse.at(i, i), work.at(i, j), j - i));
      }
    }
  }

  // Two columns at a time, which gives eight sums that do not wait for each other.
  void invert_four_rows(Matrix<V> inverse, Index i) const {
    JAXSIMPLEX_UNROLL for (Index j = i + 1; j < work.columns; j += 2) {
      const Index next = std::min(j + 1, work.columns - 1);
      Strip<V> first[4] = {}, second[4] = {};
      in_strips<V>(i, j, [&](auto strip) {
        const Strip<V> column = strip.read(work.at(0, j)), beside = strip.read(work.at(0, next));
        for (Index u = 0; u < 4; ++u) {
          const Strip<V> row = strip.read(inverse.at(i + u, 0));
          first[u] += row * column, second[u] += row * beside;
        }
      });
      V own[4], other[4];
      totals<V>(first, own), totals<V>(second, other);
      for (Index u = 0; u < 4; ++u) {
        if (i + u < j) inverse(i + u, j) = -inverse(j, j) * own[u];
        if (i + u < next && j < next) {
          inverse(i + u, next) =
              -inverse(next, next) * (other[u] + inverse(i + u, j) * work(j, next));
        }
      }
    }
  }

  Matrix<V> work;
  Pointer<V> diagonal;
};

}  // namespace jaxsimplex::JAXSIMPLEX_ISA
