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
  V top{}, shortest = splat<V>(kInfinity<V>);
  const auto measure_rows = [&](Matrix<V> side) {
    for (Index i = 0; i < side.rows; ++i) {
      V most{};
      for (Index j = 0; j < side.columns; ++j) most = max(abs(side(i, j)), most);
      top = max(most, top), shortest = min(most, shortest);
    }
  };
  measure_rows(matrix), measure_rows(matrix.transposed());
  const V least = binade(top) / (1 << kEvenEnough);
  return all_finite(matrix.data, matrix.rows * matrix.columns) & (least > 0) & (shortest >= least);
}

// The sets that need Jacobi's method, their ranks, and those of their nominal matrices.
template <class V>
struct Ranks {
  Mask<V> chosen{};
  V real{}, intended{};
};

// Ranks the even sets that `found` has not settled, and settles those that it had solved after all.
template <class Arithmetic, class V>
Ranks<V> rank_even_sets(const Arithmetic& fl, const Settings& settings, const Loaded<V>& loaded,
                        Pointer<const V> rhs, Attempt<V>& found, Arena arena) {
  const Index p = loaded.matrix.rows, n = loaded.matrix.columns;
  if (!any(!found.easy)) return {};
  const Matrix<V> nominal = loaded.nominal(arena);
  const Mask<V> chosen =
      (!found.easy) & is_even(loaded.matrix) & is_even(nominal) & all_finite(rhs, p);
  if (!any(chosen)) return {};
  // No digit of the answer comes from a rank, so it is found in the hardware's arithmetic.
  const auto rank_of = [&](Matrix<V> given) {
    Arena inner = arena;
    const Matrix<V> scaled = into_range(fl, settings, given, inner).matrix;
    const Bidiagonal<V> b = reduced(core_of(scaled, inner), inner);
    return count_above(b, splat<V>(settings.rank_cutoff) * extremes(b).top);
  };
  // The nominal matrix is ranked first, so that rounding the points cannot raise the rank.
  const V intended = rank_of(nominal), rank = min(intended, rank_of(loaded.matrix));
  const Mask<V> clear = chosen & (rank == splat<V>(std::min(p, n))) &
                        all_finite(found.solution, n) &
                        (found.condition < splat<V>(settings.easy_condition));
  found.easy |= clear;
  return {Mask<V>(chosen & !clear), rank, intended};
}

// Settles the ranked sets as `solve_carefully` would, and returns the statuses.
template <class Arithmetic, class V>
V solve_even_sets(const Arithmetic& fl, const Settings& settings, Matrix<V> matrix,
                  Pointer<const V> rhs, const Ranks<V>& ranks, Attempt<V>& found, Arena arena) {
  using T = Scalar<V>;
  const Index p = matrix.rows, n = matrix.columns;
  const V unit = binade(largest(rhs, p)),
          headroom = splat<V>(power_of_two<Scalar<V>>(settings.headroom));
  const Pointer<V> scaled_rhs = arena.take<V>(p), solution = arena.take<V>(n);
  V bottom;
  for (Index i = 0; i < p; ++i) scaled_rhs[i] = fl(rhs[i] * reciprocal_of_binade(unit));
  const auto [scaled, scale] = into_range(fl, settings, matrix, arena);

  const T full = static_cast<T>(std::min(p, n)), least = static_cast<T>(settings.resolution);
  const V floor = ranks.real == full ? splat<V>(least) : splat<V>(settings.rank_cutoff);
  const Jacobi<Arithmetic, V> svd(fl, scaled, scaled_rhs, least / 4, ranks.chosen, arena);
  const Mask<V> deficient =
      svd.solve(ranks.real, floor * svd.top(), solution, bottom, arena) < full;
  const Rescale<V> rescale(unit, scale);
  for (Index j = 0; j < n; ++j) solution[j] = fl.anywhere(rescale(solution[j] * headroom));
  const Mask<V> solved = ranks.chosen & all_finite(solution, n) & !svd.turning;
  for (Index j = 0; j < n; ++j) found.solution[j] = solved ? solution[j] : found.solution[j];
  const V condition = deficient ? splat<V>(kInfinity<V>) : svd.top() / bottom;
  found.condition = solved ? condition : found.condition;
  found.easy |= solved;
  const V status = ranks.real < ranks.intended ? splat<V>(kStepLost) : splat<V>(kRankDeficient);
  return (solved & deficient) ? status : V{};
}

}  // namespace jaxsimplex::JAXSIMPLEX_ISA
