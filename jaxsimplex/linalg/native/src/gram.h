// Sets with one side much longer than the other, through the Cholesky factor of their Gram matrix.
//
// That takes one pass over the matrix where a QR takes several. It squares the condition number, so
// it serves only sets that are well conditioned once their units are evened out. One refinement
// against the matrix itself then leaves the error that a QR would.
#pragma once

#include "full_rank.h"

namespace jaxsimplex::JAXSIMPLEX_ISA {

// From this ratio of the sides on, a random set is nearly always well conditioned.
constexpr Index kLeastGramAspect = 4;
// A limit on the square of that condition number. Times float32's eps it is below √eps.
constexpr double kMostGramCondition = 2048;

inline bool suits_gram(Index p, Index n) {
  const Index k = std::min(p, n);
  return std::max(p, n) >= kLeastGramAspect * k && 2 * k * k <= kMostGramCondition;
}

// R with RᵀR = `gram`, whose upper triangle it overwrites. A failure shows as NaN.
template <class V>
Triangle<V> cholesky(Matrix<V> gram, Arena& arena) {
  const Triangle<V> found{gram, arena.take<V>(gram.rows)};
  for (Index i = 0; i < gram.rows; ++i) {
    found.diagonal[i] = sqrt(gram(i, i) - squares(gram.at(0, i), i));
    const V inverse = 1 / found.diagonal[i];
    for (Index j = i + 1; j < gram.rows; ++j) {
      gram(i, j) = (gram(i, j) - Hardware{}.dot(gram.at(0, i), gram.at(0, j), i)) * inverse;
    }
  }
  return found;
}

// As `solve_by_qr`, but the extremes are the true ones if `exactly`. The smallest is 0 for a set
// that does not suit this way.
template <class V>
JAXSIMPLEX_STAGE Extremes<V> solve_by_gram(Scaled<V> given, Sides<V> sides, Matrix<V> inverse,
                                           bool exactly, Arena arena) {
  const Hardware fl;
  const Matrix<V> upright = upright_copy(fl, given, arena);
  const Index k = upright.columns;
  const Matrix<V> gram = arena.columns<V>(k, k);
  for_gram_entries(upright.transposed(), Dense{upright.rows},
                   [&](Index i, Index j, V sum, bool) { gram(j, i) = sum; });
  const Triangle<V> r = cholesky(gram, arena);
  r.invert(fl, inverse);

  // The squared Frobenius norms of R and its inverse, if the columns had length 1.
  V inflation{};
  Mask<V> suits = V{} == 0;
  for (Index j = 0; j < k; ++j) {
    inflation += gram(j, j) * squares(inverse.at(j, j), k - j);
    suits &= gram(j, j) > kEps<V> * kEps<V>;  // so that no square that matters has underflowed
  }
  suits &= static_cast<Scalar<V>>(k) * inflation < splat<V>(kMostGramCondition);
  if (!any(suits)) return {splat<V>(1), V{}};

  const Pointer<V> first = arena.take<V>(k), second = arena.take<V>(k);
  const auto invert = [&](Pointer<V> from, Pointer<V> into, bool wide) {
    if (!wide) apply(fl, upright.transposed(), from, first);
    apply(fl, inverse.transposed(), wide ? from : first, second, Lower{});
    apply(fl, inverse, second, wide ? first : into, Upper{k});
    if (wide) apply(fl, upright, first, into);
  };
  const Scaled<V> copy{given.matrix.rows > k ? upright : upright.transposed()};
  solve_each<Hardware, V>(fl, copy, sides, {}, invert, splat<V>(1), arena);
  const Extremes<V> found = exactly ? extremes_of(r, arena) : outer_extremes(r, inverse);
  return {found.top, suits ? found.bottom : V{}};
}

}  // namespace jaxsimplex::JAXSIMPLEX_ISA
