// The fast path: one factorisation a set, which also reports the sets that need the careful path.
#pragma once

#include "gram.h"
#include "placement.h"

namespace jaxsimplex::JAXSIMPLEX_ISA {

// Solutions that stand only where `easy` is set, and they and their right sides are finite.
template <class V>
struct Attempt {
  Pointer<V> solution;
  V condition;
  Mask<V> easy;
};

// Whether rounding wiped out a row of the upright matrix. A lost column shows as singularity.
template <class V>
Mask<V> lost_row(const Loaded<V>& loaded, Arena arena) {
  const Matrix<V> matrix = loaded.matrix.upright();
  const auto is_zero = [](Matrix<V> given, Index i) {
    V sum{};
    for (Index j = 0; j < given.columns; ++j) sum += abs(given(i, j));
    return sum == 0;
  };
  Mask<V> empty{}, lost{};
  for (Index i = 0; i < matrix.rows; ++i) {
    if (any(matrix(i, 0) == 0)) empty |= is_zero(matrix, i);
  }
  if (!any(empty)) return lost;
  const Matrix<V> nominal = loaded.nominal(arena).upright();
  for (Index i = 0; i < matrix.rows; ++i) lost |= is_zero(matrix, i) & !is_zero(nominal, i);
  return lost;
}

template <class V>
Mask<V> is_finite_pair(Pointer<const V> rhs, Index p, Pointer<const V> solution, Index n) {
  return all_finite(solution, n) & all_finite(rhs, p);
}

// A copy that is scaled into the format's range, and the scale without its headroom.
template <class Arithmetic, class V>
Scaled<V> into_range(const Arithmetic& fl, const Settings& settings, Matrix<V> given,
                     Arena& arena) {
  const Index entries = given.rows * given.columns;
  const V scale = reciprocal_of_binade(binade(largest(given.data, entries)));
  const V headroom = splat<V>(power_of_two<Scalar<V>>(settings.headroom));
  const Matrix<V> copy = arena.rows<V>(given.rows, given.columns);
  for (Index e = 0; e < entries; ++e) copy.data[e] = fl(given.data[e] * scale * headroom);
  return {copy, scale};
}

// Solves for sides of any size with `solve(sides)`, which takes them scaled into range and returns
// the extremes of the loaded matrix times its scale and the `headroom`.
template <class Arithmetic, class V, class Solve>
JAXSIMPLEX_STAGE Attempt<V> attempt(const Arithmetic& fl, const Settings& settings,
                                    const Loaded<V>& loaded, Sides<V> sides, V headroom,
                                    Arena& arena, Solve solve) {
  const Index p = loaded.matrix.rows, n = loaded.matrix.columns;
  const Sides<V> own{arena.take<V>(sides.count * p), sides.solution, sides.count};
  Pointer<V> units = arena.take<V>(sides.count);
  for (Index f = 0; f < sides.count; ++f) {
    units[f] = binade(largest(sides.rhs + f * p, p));
    const V inverse_unit = reciprocal_of_binade(units[f]);
    for (Index i = f * p; i < (f + 1) * p; ++i) own.rhs[i] = fl(sides.rhs[i] * inverse_unit);
  }
  const auto [top, bottom] = solve(own);
  for (Index f = 0; f < sides.count; ++f) {
    const Rescale<V> rescale(units[f], loaded.scale);
    for (Index j = f * n; j < (f + 1) * n; ++j) {
      sides.solution[j] = fl.anywhere(rescale(sides.solution[j] * headroom));
    }
  }

  // If rounding moved the matrix by more than σ_min, it may have made or hidden a dependence.
  Mask<V> easy = 2 * loaded.moved * headroom < bottom;
  easy &= top < splat<V>(settings.easy_condition) * bottom;
  if (p != n) easy &= !lost_row(loaded, arena);
  return {sides.solution, top / bottom, easy};
}

// For one right side. By QR, `inverse` gets R⁻¹ of the matrix times its `scale`.
template <class Arithmetic, class V>
JAXSIMPLEX_STAGE Attempt<V> solve_directly(const Arithmetic& fl, const Settings& settings,
                                           const Loaded<V>& loaded, Sides<V> sides,
                                           Matrix<V> inverse, Arena arena) {
  const V headroom =
      splat<V>(Arithmetic::kEmulated ? power_of_two<Scalar<V>>(settings.headroom) : 1);
  Scaled<V> scaled{loaded.matrix, loaded.scale};
  if constexpr (Arithmetic::kEmulated) {  // whose range the entries must enter before any product
    scaled = {into_range(fl, settings, loaded.matrix, arena).matrix};
  }
  return attempt(fl, settings, loaded, sides, headroom, arena,
                 [&](Sides<V> own) JAXSIMPLEX_WITH_STAGES {
                   if (settings.svd) return solve_by_svd(fl, scaled, own, arena);
                   return solve_by_qr(fl, scaled, own, inverse, arena);
                 });
}

// Likewise for a set that `suits_gram`, in the hardware's format. `inverse` is always set.
template <class V>
JAXSIMPLEX_STAGE Attempt<V> solve_if_well_conditioned(const Settings& settings,
                                                      const Loaded<V>& loaded, Sides<V> sides,
                                                      Matrix<V> inverse, Arena arena) {
  return attempt(Hardware{}, settings, loaded, sides, splat<V>(1), arena,
                 [&](Sides<V> own) JAXSIMPLEX_WITH_STAGES {
                   return solve_by_gram(Scaled<V>{loaded.matrix, loaded.scale}, own, inverse,
                                        settings.svd, arena);
                 });
}

// For several right sides, in the hardware's format.
template <class V>
JAXSIMPLEX_STAGE Attempt<V> solve_together(const Settings& settings, const Loaded<V>& loaded,
                                           Sides<V> sides, Arena arena) {
  const Hardware fl;
  const Index p = loaded.matrix.rows, n = loaded.matrix.columns, k = std::min(p, n);
  const Scaled<V> scaled{loaded.matrix, loaded.scale};
  const auto solve = [&](Sides<V> own) JAXSIMPLEX_WITH_STAGES {
    // Forming the pseudo-inverse takes about as long as solving for n / 2 sides without it.
    if (p >= n && 2 * own.count >= n) return solve_by_inverse(scaled, own, settings.svd, arena);
    if (settings.svd) return solve_by_svd(fl, scaled, own, arena);
    const Matrix<V> inverse = arena.square<V>(k);
    return solve_by_qr(fl, scaled, own, inverse, arena);
  };
  return attempt(fl, settings, loaded, sides, splat<V>(1), arena, solve);
}

}  // namespace jaxsimplex::JAXSIMPLEX_ISA
