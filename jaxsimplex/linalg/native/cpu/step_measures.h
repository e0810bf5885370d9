// The sizes of a stencil's steps as rounding leaves them. simplex/step_measures.py defines each
// one, and finds them in JAX. Subnormals must be flushed, as they are there.
#pragma once

#include <array>

#include "../src/placement.h"
#include "kernels.h"

namespace jaxsimplex::JAXSIMPLEX_ISA {

// The 2-norm, free of overflow and underflow in the squares. `kNormalise` divides x by it.
template <bool kNormalise = false, class V>
V scaled_length(V* x, Index size) {
  const V unit = binade(largest(x, size)), scale = reciprocal_of_binade(unit);
  for (Index j = 0; j < size; ++j) x[j] *= scale;
  const V length = sqrt(squares(x, size));
  if constexpr (kNormalise) {
    const V inverse = 1 / (length == 0 ? splat<V>(1) : length);
    for (Index j = 0; j < size; ++j) x[j] *= inverse;
  }
  return length * unit;
}

// (a - b) less its rounded value, exactly (Knuth's two-sum).
template <class V>
V subtraction_error(V a, V b) {
  const V rounded = a - b, from_b = rounded - a;
  return (a - (rounded - from_b)) - (b + from_b);
}

// The most that underflow can take from the gap between a pair's steps from x. Above this size, x
// and its points are multiples of kTiny, and it takes nothing.
template <class V>
V flushed_gap(V x) {
  return (x != 0) & (abs(x) < 2 * kTiny<V> / kEps<V>) ? splat<V>(2 * kFlushes * kTiny<V>) : V{};
}

// What a pair's entries add up to.
template <class V>
struct PairSums {
  void add(Mask<V> moved, V gap, V flushed) {
    mismatch += gap + (moved ? flushed : V{});
    axes += moved ? splat<V>(1) : V{};
  }

  V mismatch{}, axes{};
};

// Each of these overwrites the steps that were asked for, and returns its method's measures.
template <class V>
std::array<V, kOneSidedMeasures> measure_one_sided(const V* x, V* step, Index n) {
  for (Index j = 0; j < n; ++j) step[j] = (x[j] + step[j]) - x[j];
  return {scaled_length(step, n)};
}

template <class V>
std::array<V, kCentredMeasures> measure_centred(const V* x, const V* flushed, V* step, Index n) {
  PairSums<V> sums;
  for (Index j = 0; j < n; ++j) {
    const V size = abs(x[j]), reach = centred_reach(x[j], step[j]);
    const V up = size + reach, down = size - reach;
    // Each point's rounding error, exactly: it has none, or reach > size (Dekker's two-sum).
    sums.add(reach != 0, abs(((up - reach) - size) + ((down + reach) - size)), flushed[j]);
    step[j] = max(up - size, size - down);
  }
  return {scaled_length(step, n), sums.mismatch, sums.axes};
}

template <class V>
std::array<V, kAdaptedMeasures> measure_adapted(const V* x, const V* flushed, V* forward,
                                                V* backward, Index n) {
  V most_forward{}, most_backward{};
  for (Index j = 0; j < n; ++j) {
    forward[j] = x[j] + forward[j], backward[j] = x[j] - backward[j];
    most_forward = max(abs(forward[j] - x[j]), most_forward);
    most_backward = max(abs(x[j] - backward[j]), most_backward);
  }
  const auto lift = [](V own, V other) {
    return max(binade(other) * reciprocal_of_binade(binade(own)), splat<V>(1));
  };
  const V lifts[] = {lift(most_forward, most_backward), lift(most_backward, most_forward)};
  const auto gap = [&](V a, V b) { return abs(a * lifts[0] - b * lifts[1]); };
  PairSums<V> sums;
  for (Index j = 0; j < n; ++j) {
    const V plus = forward[j], minus = backward[j];
    forward[j] = plus - x[j], backward[j] = x[j] - minus;
    const V lost = gap(subtraction_error(plus, x[j]), subtraction_error(x[j], minus));
    sums.add((plus != x[j]) | (minus != x[j]), gap(forward[j], backward[j]) + lost, flushed[j]);
  }
  const V ahead = scaled_length<true>(forward, n), behind = scaled_length<true>(backward, n);
  V near{}, far{};
  for (Index j = 0; j < n; ++j) {
    near += (forward[j] - backward[j]) * (forward[j] - backward[j]);
    far += (forward[j] + backward[j]) * (forward[j] + backward[j]);
  }
  return {ahead, sums.mismatch, sums.axes, behind, sqrt(near * far) / 2};
}

template <class V>
void measure_block(const Steps<Scalar<V>>& steps, Index p, Index n, Index first, Index count,
                   Arena arena) {
  const V* x = load<V>(steps.x, n, first, arena);
  V* forward = load<V>(steps.forward, p * n, first, arena);
  V* backward = load_if_given<V>(steps.backward, p * n, first, arena);
  V* flushed = arena.take<V>(n);
  for (Index j = 0; j < n; ++j) flushed[j] = flushed_gap(x[j]);
  const Matrix<V> found = arena.rows<V>(steps.measures, p);
  for (Index i = 0; i < p; ++i) {
    const auto keep = [&](const auto& measures) {
      for (std::size_t k = 0; k < measures.size(); ++k) found(k, i) = measures[k];
    };
    if (steps.measures == kOneSidedMeasures) {
      keep(measure_one_sided(x, forward + i * n, n));
    } else if (steps.measures == kCentredMeasures) {
      keep(measure_centred(x, flushed, forward + i * n, n));
    } else {
      keep(measure_adapted(x, flushed, forward + i * n, backward + i * n, n));
    }
  }
  for (Index k = 0; k < steps.measures; ++k) {
    store<V>(&found(k, 0), p, count, steps.found[k] + first * p);
  }
}

}  // namespace jaxsimplex::JAXSIMPLEX_ISA
