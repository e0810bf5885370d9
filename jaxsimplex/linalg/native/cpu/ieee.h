// A check that this build computes as IEEE 754 says, which the bounds rely on. A compiler flag such
// as -ffast-math changes the result of at least one line here.
#pragma once

#include "../src/lanes.h"

namespace jaxsimplex::JAXSIMPLEX_ISA {

// x in every lane, as a value that the compiler cannot know.
template <class V>
V unknown(Scalar<V> x) {
  const volatile Scalar<V> hidden = x;
  return hidden - V{};
}

template <class V>
bool follows_ieee() {
  using T = Scalar<V>;
  const auto is = [](V x, T wanted) {
    const volatile Word<T> bits = bit_cast<Word<T>>(lane(x, 0));
    return bits == bit_cast<Word<T>>(wanted);
  };
  const V one = unknown<V>(1), large = unknown<V>(4 / kEps<T>), infinite = unknown<V>(kInfinity<T>);
  bool sound = is((large + one) - large, 0);  // sums keep their order, and have no extra digits
  sound &= is(unknown<V>(-T{0}) + T{0}, 0);   // zero has a sign
  sound &= !any(is_finite(infinite)) && !any(all_finite(&infinite, 1));
  sound &= sizeof(0.1) == sizeof(double);
  // These fail if a quotient is formed from a reciprocal, or a root from an estimate.
  for (const T whole : {T{3}, T{41}, T{49}, T{97}}) {
    sound &= is(unknown<V>(whole) / unknown<V>(whole), 1);
    sound &= is(sqrt(unknown<V>(whole * whole)), whole);
  }
  return sound && is(unknown<V>(41) / T{41}, 1) && is(unknown<V>(49) / T{49}, 1);
}

inline bool arithmetic_is_sound() {
  return follows_ieee<float>() && follows_ieee<double>() && follows_ieee<Lanes<float>>() &&
         follows_ieee<Lanes<double>>();
}

}  // namespace jaxsimplex::JAXSIMPLEX_ISA
