// Products of matrices, a tile at a time so that its sums stay in registers.
#pragma once

#include "arithmetic.h"

namespace jaxsimplex::JAXSIMPLEX_ISA {

// Eight sums keep two multipliers busy, and these sides leave no waste in the common sizes.
constexpr Index kTileDown = 4, kTileAcross = 2;

// The tile of a·bᵀ from (i, j) on, summed over the columns in `span`. One on the diagonal of a·aᵀ
// is square, and only its lower triangle is used.
template <bool kDiagonal, class V, class Use>
JAXSIMPLEX_INLINE void use_tile(Matrix<V> a, Matrix<V> b, Index i, Index j,
                                std::pair<Index, Index> span, Use& use) {
  constexpr Index kAcross = kDiagonal ? kTileDown : kTileAcross;
  // Rows beyond a matrix repeat its last.
  Pointer<V> left[kTileDown], right[kAcross];
  for (Index u = 0; u < kTileDown; ++u) left[u] = a.at(std::min(i + u, a.rows - 1), 0);
  for (Index v = 0; v < kAcross; ++v) {
    right[v] = kDiagonal ? left[v] : b.at(std::min(j + v, b.rows - 1), 0);
  }
  V sums[kTileDown][kAcross];
  for (auto& row : sums) {
    for (V& sum : row) sum = V{};
  }
  for (Index c = span.first; c < span.second; ++c) {
    for (Index u = 0; u < kTileDown; ++u) {
      for (Index v = 0; v < kAcross; ++v) {
        if (!kDiagonal || v <= u) sums[u][v] += left[u][c * a.across] * right[v][c * b.across];
      }
    }
  }
  JAXSIMPLEX_UNROLL for (Index u = 0; u < kTileDown; ++u) {
    JAXSIMPLEX_UNROLL for (Index v = 0; v < kAcross; ++v) {
      if (i + u < a.rows && (kDiagonal ? v <= u : j + v < b.rows)) {
        use(i + u, j + v, sums[u][v], kDiagonal && u == v);
      }
    }
  }
}

// Calls `use(i, j, a's row i · b's row j, false)`. `span` is the form of a, as in `apply`.
template <class V, class Span, class Use>
void for_row_products(Matrix<V> a, Matrix<V> b, Span span, Use use) {
  JAXSIMPLEX_UNROLL for (Index i = 0; i < a.rows; i += kTileDown) {
    const auto columns = span(i, std::min(i + kTileDown, a.rows) - 1);
    for (Index j = 0; j < b.rows; j += kTileAcross) use_tile<false>(a, b, i, j, columns, use);
  }
}

// The same for a·aᵀ and j ≤ i. The last argument of `use` is whether j = i.
template <class V, class Span, class Use>
void for_gram_entries(Matrix<V> a, Span span, Use use) {
  JAXSIMPLEX_UNROLL for (Index i = 0; i < a.rows; i += kTileDown) {
    const auto columns = span(i, std::min(i + kTileDown, a.rows) - 1);
    for (Index j = 0; j < i; j += kTileAcross) use_tile<false>(a, a, i, j, columns, use);
    use_tile<true>(a, a, i, i, columns, use);
  }
}

}  // namespace jaxsimplex::JAXSIMPLEX_ISA
