// The fast path: one factorisation a set, which also reports the sets that need the careful path.
#pragma once

#include "full_rank.h"

namespace jaxsimplex::JAXSIMPLEX_ISA {

// Solutions that stand only where `easy` is set.
template <class V>
struct Attempt {
  V* solution;
  V condition;
  Mask<V> easy;
};

// Whether rounding wiped out a row of an upright matrix. A lost column shows as singularity.
template <class V>
Mask<V> lost_row(Matrix<V> matrix, Matrix<V> nominal) {
  Mask<V> lost{};
  for (Index i = 0; i < matrix.rows; ++i) {
    if (!any(matrix(i, 0) == 0)) continue;
    V real{}, asked{};
    for (Index j = 0; j < matrix.columns; ++j) real += abs(matrix(i, j));
    if (!any(real == 0)) continue;
    for (Index j = 0; j < matrix.columns; ++j) asked += abs(nominal(i, j));
    lost |= (real == 0) & (asked != 0);
  }
  return lost;
}

template <class V>
Mask<V> is_finite_pair(const V* rhs, Index p, const V* solution, Index n) {
  return all_finite(solution, n) & all_finite(rhs, p);
}

// `nominal` is the matrix before its points were rounded, and is overwritten. By QR, `inverse` gets
// R⁻¹ of the matrix over the binade of its largest entry. `easy` speaks of the matrix alone.
template <class Arithmetic, class V>
Attempt<V> solve_directly(const Arithmetic& fl, const Settings& settings, Matrix<V> matrix,
                          Matrix<V> nominal, Sides<V> sides, Matrix<V> inverse, Arena arena) {
  const Index p = matrix.rows, n = matrix.columns;
  const Mask<V> whole = p == n ? V{} == 0 : !lost_row(matrix.upright(), nominal.upright());
  const V scale = reciprocal_of_binade(binade(largest(matrix.data, p * n)));
  const V headroom = splat<V>(Arithmetic::kEmulated ? std::ldexp(1.0, settings.headroom) : 1.0);

  V *scaled = nominal.data, moved{};
  for (Index i = 0; i < p; ++i) {
    V row{};
    for (Index e = i * n; e < (i + 1) * n; ++e) {
      const V change = (matrix.data[e] - nominal.data[e]) * scale;
      row += change * change;
      scaled[e] = fl(matrix.data[e] * scale * headroom);
    }
    moved += row;
  }
  V *rhs = arena.take<V>(sides.count * p), *units = arena.take<V>(sides.count);
  for (Index f = 0; f < sides.count; ++f) {
    units[f] = binade(largest(sides.rhs + f * p, p));
    const V inverse_unit = reciprocal_of_binade(units[f]);
    for (Index i = f * p; i < (f + 1) * p; ++i) rhs[i] = fl(sides.rhs[i] * inverse_unit);
  }

  V* solution = sides.solution;
  const Sides<V> own{rhs, solution, sides.count};
  const auto [top, bottom] = settings.svd ? solve_by_svd(fl, nominal, own, arena)
                                          : solve_by_qr(fl, nominal, own, inverse, arena);
  for (Index f = 0; f < sides.count; ++f) {
    const Rescale<V> rescale(units[f], scale);
    for (Index j = f * n; j < (f + 1) * n; ++j) solution[j] = fl(rescale(solution[j] * headroom));
  }

  // If rounding moved the matrix by more than σ_min, it may have made or hidden a dependence.
  // A non-finite entry makes `moved` NaN, which fails the test too.
  Mask<V> easy = whole & (2 * sqrt(moved) * headroom < bottom);
  easy &= top < splat<V>(settings.easy_condition) * bottom;
  return {solution, top / bottom, easy};
}

}  // namespace jaxsimplex::JAXSIMPLEX_ISA
