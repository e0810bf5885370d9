// The largest and smallest singular values of a bidiagonal matrix B, without the others.
//
// They are found by Laguerre's iteration on det(BᵀB - λ), which closes in on an end of the spectrum
// from outside (Li and Zeng, SIAM J. Sci. Comput. 15, 1994). The pivots of BᵀB - λ come from the
// stationary qd recurrence, which keeps the relative accuracy of a small singular value.
#pragma once

#include "bidiagonal.h"

namespace jaxsimplex::JAXSIMPLEX_ISA {

template <class V>
struct Extremes {
  V top, bottom;
};

// One end of the spectrum: `toward` is 1 from below and -1 from above.
template <class V>
class Laguerre {
 public:
  Laguerre(V start, Scalar<V> toward) : shift(start), toward_(toward) {}

  void begin() {
    // Derivatives are in units of λ, or their squares would overflow near a small root.
    unit_ = toward_ * (shift > 0 ? shift : splat<V>(1));
    carry_ = -shift, slope_ = -unit_;
    bend_ = first_ = second_ = V{};
  }

  // Takes in the squares of one row of B.
  void add_row(V diagonal, V above) {
    const V inverse = 1 / (diagonal + carry_), ratio = slope_ * inverse;
    const V curve = ratio * ratio - bend_ * inverse, gain = above * diagonal * inverse;
    first_ -= ratio;
    second_ += curve;
    carry_ = above * carry_ * inverse - shift;
    slope_ = gain * ratio - unit_;
    bend_ = -gain * (curve + ratio * ratio);
  }

  // `first_` and `second_` now hold Σ 1/dᵢ and Σ 1/dᵢ² over the distances dᵢ to the roots.
  void advance(Scalar<V> size) {
    // The margin keeps cancellation in a cluster from carrying the step past the root.
    const V spread = size * (1 + 4 * size * kEps<V>)*second_ - first_ * first_;
    const V at_least = size / (first_ + sqrt((size - 1) * max(spread, V{})));
    const V at_most = first_ / second_;
    active &= (first_ > 0) & is_finite(second_);
    shift = active ? shift + unit_ * at_least : shift;
    // The step misses the root by at most its gap from `at_most`, and by that squared over itself.
    const V gap = at_most - at_least;
    active &= gap * min(gap, at_least) * abs(unit_) > 4 * kEps<V> * shift * at_least;
  }

  V shift;
  Mask<V> active = V{} == 0;

 private:
  Scalar<V> toward_;
  V unit_{}, carry_{}, slope_{}, bend_{}, first_{}, second_{};
};

// Convergence is cubic, and about five steps do. At a multiple root it is linear, and this is
// ample.
constexpr int kMostLaguerreSteps = 1000;

template <class V>
JAXSIMPLEX_STAGE Extremes<V> extremes(const Bidiagonal<V>& b) {
  const Pointer<V> diagonal = b.diagonal, above = b.above;
  if (b.size == 1) return {abs(diagonal[0]), abs(diagonal[0])};
  if (b.size == 2) {
    const V first = abs(diagonal[0]), second = abs(diagonal[1]), corner = above[0] * above[0];
    const V sum = first + second, gap = first - second;
    const V top = (sqrt(sum * sum + corner) + sqrt(gap * gap + corner)) / 2;
    return {top, min(top, first * second / top)};
  }
  V gershgorin{}, carried{};
  for (Index i = 0; i < b.size; ++i) {
    const V row = abs(diagonal[i]) + abs(above[i]);
    gershgorin = max(gershgorin, carried + abs(diagonal[i]) * row);
    carried = abs(above[i]) * row;
  }
  Laguerre<V> high(gershgorin * (1 + 8 * kEps<V>), -1), low(V{}, 1);
  int steps = 0;
  while (steps++ < kMostLaguerreSteps && any(high.active | low.active)) {
    high.begin(), low.begin();
    for (Index i = 0; i < b.size; ++i) {
      const V own = diagonal[i] * diagonal[i], next = above[i] * above[i];
      high.add_row(own, next), low.add_row(own, next);
    }
    high.advance(static_cast<Scalar<V>>(b.size)), low.advance(static_cast<Scalar<V>>(b.size));
  }
  return {sqrt(high.shift), sqrt(min(high.shift, low.shift))};
}

// How many singular values exceed `floor`: the positive pivots of BᵀB - floor² (Sylvester).
template <class V>
V count_above(const Bidiagonal<V>& b, V floor) {
  const V shift = floor * floor;
  V carry = -shift, count{};
  for (Index i = 0; i < b.size; ++i) {
    const V pivot = b.diagonal[i] * b.diagonal[i] + carry;
    count += pivot > 0 ? splat<V>(1) : V{};
    carry = b.above[i] * b.above[i] * carry / (pivot == 0 ? -kEps<V> * shift : pivot) - shift;
  }
  return count;
}

// The right singular vector of an extreme singular value, by inverse iteration from a shift just
// outside it, where BᵀB - shift is definite and needs no pivoting.
template <class T>
void extreme_vector(const Bidiagonal<T>& b, T shift, Pointer<T> vector, Arena arena) {
  constexpr int kSteps = 3;
  const Index size = b.size;
  const Pointer<T> pivot = arena.take<T>(size), factor = arena.take<T>(size);
  T carry = -shift;
  for (Index i = 0; i < size; ++i) {
    pivot[i] = b.diagonal[i] * b.diagonal[i] + carry;
    factor[i] = b.diagonal[i] * b.above[i] / pivot[i];
    carry = b.above[i] * b.above[i] * carry / pivot[i] - shift;
    vector[i] = 1 + 1 / static_cast<T>(i + 2);
  }
  for (int step = 0; step < kSteps; ++step) {
    for (Index i = 1; i < size; ++i) vector[i] -= factor[i - 1] * vector[i - 1];
    for (Index i = 0; i < size; ++i) vector[i] *= shift / pivot[i];
    for (Index i = size - 2; i >= 0; --i) vector[i] -= factor[i] * vector[i + 1];
    const T length = sqrt(squares(vector, size));
    for (Index i = 0; i < size; ++i) vector[i] /= length;
  }
  b.v.apply(Hardware{}, vector);
}

}  // namespace jaxsimplex::JAXSIMPLEX_ISA
