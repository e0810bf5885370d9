// The careful path in lanes, for sets that are finite and evenly scaled but close to singular.
// In a short format those are most sets, so they cannot wait to be solved one at a time.
#pragma once

#include "direct.h"
#include "jacobi.h"
#include "scaling.h"

namespace jaxsimplex::JAXSIMPLEX_ISA {

// Whether `Balance` would find no row or column to lift, and none is zero.
template <class V>
Mask<V> is_even(Matrix<V> matrix) {
  const Index entries = matrix.rows * matrix.columns;
  const V least = binade(largest(matrix.data, entries)) / (1 << kEvenEnough);
  Mask<V> even = all_finite(matrix.data, entries) & (least > 0);
  for (const Matrix<V>& side : {matrix, matrix.transposed()}) {
    for (Index i = 0; i < side.rows; ++i) {
      V most{};
      for (Index j = 0; j < side.columns; ++j) most = max(abs(side(i, j)), most);
      even &= most >= least;
    }
  }
  return even;
}

// Settles the even sets that `found` has not, as `solve_carefully` would, and returns the statuses.
// With `put_off`, those that need Jacobi are marked there instead, and count as easy for now.
template <class Arithmetic, class V>
V solve_even_sets(const Arithmetic& fl, const Settings& settings, Matrix<V> matrix,
                  Matrix<V> nominal, const V* rhs, Attempt<V>& found, Mask<V>* put_off,
                  Arena arena) {
  using T = Scalar<V>;
  const Index p = matrix.rows, n = matrix.columns;
  Mask<V> chosen = (!found.easy) & is_even(matrix) & is_even(nominal) & all_finite(rhs, p);
  if (!any(chosen)) return V{};

  const V unit = binade(largest(rhs, p)), headroom = splat<V>(std::ldexp(1.0, settings.headroom));
  V *scaled_rhs = arena.take<V>(p), *solution = arena.take<V>(n), scale, bottom;
  for (Index i = 0; i < p; ++i) scaled_rhs[i] = fl(rhs[i] * reciprocal_of_binade(unit));
  const Matrix<V> scaled = arena.rows<V>(p, n);
  const T cutoff = static_cast<T>(settings.rank_cutoff);
  // No digit of the answer comes from a rank, so it is found in the hardware's arithmetic.
  const auto rank_of = [&](Matrix<V> given) {
    scale = reciprocal_of_binade(binade(largest(given.data, p * n)));
    fill(scaled, [&](Index i, Index j) { return fl(given(i, j) * scale * headroom); });
    Arena inner = arena;
    const Bidiagonal<V> b = bidiagonal_of(scaled, inner);
    return count_above(b, cutoff * extremes(b).top);
  };
  // The nominal matrix is ranked first, so that rounding the points cannot raise the rank.
  const V intended = rank_of(nominal), rank = min(intended, rank_of(matrix));
  const T full = static_cast<T>(std::min(p, n));
  const Mask<V> clear = chosen & (rank == full) & all_finite(found.solution, n) &
                        (found.condition < static_cast<T>(settings.easy_condition));
  found.easy |= clear;
  chosen &= !clear;
  if (put_off) *put_off = chosen, found.easy |= chosen;
  if (put_off || !any(chosen)) return V{};

  const T least = static_cast<T>(settings.resolution);
  const V floor = rank == full ? splat<V>(least) : splat<V>(cutoff);
  const Jacobi<Arithmetic, V> svd(fl, scaled, scaled_rhs, least / 4, chosen, arena);
  const Mask<V> deficient = svd.solve(rank, floor * svd.top(), solution, bottom, arena) < full;
  const Rescale<V> rescale(unit, scale);
  for (Index j = 0; j < n; ++j) solution[j] = fl(rescale(solution[j] * headroom));
  chosen &= all_finite(solution, n) & !svd.turning;
  for (Index j = 0; j < n; ++j) found.solution[j] = chosen ? solution[j] : found.solution[j];
  const V condition = deficient ? splat<V>(kInfinity<V>) : svd.top() / bottom;
  found.condition = chosen ? condition : found.condition;
  found.easy |= chosen;
  const V status = rank < intended ? splat<V>(kStepLost) : splat<V>(kRankDeficient);
  return (chosen & deficient) ? status : V{};
}

}  // namespace jaxsimplex::JAXSIMPLEX_ISA
