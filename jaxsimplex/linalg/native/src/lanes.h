// Numbers with one set in each vector lane. Every function here also takes a plain float or double,
// so the algorithms are written once for a block of small sets and for one large or hard set.
#pragma once

#include <cmath>
#include <cstring>
#include <limits>
#include <type_traits>
#include <utility>

#include "task.h"

#ifndef JAXSIMPLEX_VECTOR_BYTES
#if defined(__AVX512F__)
#define JAXSIMPLEX_VECTOR_BYTES 64
#elif defined(__AVX2__)
#define JAXSIMPLEX_VECTOR_BYTES 32
#else
#define JAXSIMPLEX_VECTOR_BYTES 16
#endif
#endif

namespace jaxsimplex::JAXSIMPLEX_ISA {

template <class T, std::size_t Bytes>
struct VectorOf {
  typedef T type __attribute__((vector_size(Bytes)));
};

template <class T>
using Lanes = typename VectorOf<T, JAXSIMPLEX_VECTOR_BYTES>::type;

template <class T>
using Word = std::conditional_t<sizeof(T) == 4, std::uint32_t, std::uint64_t>;

template <class V, bool = std::is_arithmetic_v<V>>
struct Traits {
  using Scalar = V;
  using Bits = Word<V>;
};

template <class V>
struct Traits<V, false> {
  using Scalar = std::decay_t<decltype(V{}[0])>;
  using Bits = typename VectorOf<Word<Scalar>, sizeof(V)>::type;
};

template <class V>
using Scalar = typename Traits<V>::Scalar;
template <class V>
using Bits = typename Traits<V>::Bits;
template <class V>
using Mask = decltype(V{} < V{});
template <class V>
using Limits = std::numeric_limits<Scalar<V>>;

template <class V>
constexpr Index kWidth = sizeof(V) / sizeof(Scalar<V>);
template <class V>
constexpr Scalar<V> kEps = Limits<V>::epsilon();
template <class V>
constexpr Scalar<V> kTiny = Limits<V>::min();
template <class V>
constexpr Scalar<V> kInfinity = Limits<V>::infinity();

template <class To, class From>
To bit_cast(const From& from) {
  static_assert(sizeof(To) == sizeof(From));
  To to;
  std::memcpy(&to, &from, sizeof to);
  return to;
}

// x in every lane.
template <class V>
[[gnu::always_inline]] inline V splat(double x) {
  return static_cast<Scalar<V>>(x) - V{};
}

template <class V>
Scalar<V> lane(const V& x, [[maybe_unused]] Index index) {
  if constexpr (std::is_arithmetic_v<V>) {
    return x;
  } else {
    return x[index];
  }
}

template <class V>
void set_lane(V& x, [[maybe_unused]] Index index, Scalar<V> value) {
  if constexpr (std::is_arithmetic_v<V>) {
    x = value;
  } else {
    x[index] = value;
  }
}

template <class M>
[[gnu::always_inline]] inline bool any(M mask) {
  if constexpr (std::is_arithmetic_v<M>) {
    return mask;
  } else {
    std::uint64_t words[sizeof(M) / 8], found = 0;
    std::memcpy(words, &mask, sizeof mask);
    for (const std::uint64_t word : words) found |= word;
    return found != 0;
  }
}

template <class V>
constexpr Word<Scalar<V>> kSignBit = Word<Scalar<V>>{1} << (8 * sizeof(Scalar<V>) - 1);

template <class V>
[[gnu::always_inline]] inline V abs(V x) {
  return bit_cast<V>(bit_cast<Bits<V>>(x) & ~kSignBit<V>);
}

// `size`, which is not negative, with the sign of `sign`.
template <class V>
[[gnu::always_inline]] inline V with_sign(V size, V sign) {
  return bit_cast<V>(bit_cast<Bits<V>>(size) | (bit_cast<Bits<V>>(sign) & kSignBit<V>));
}

// x, with its origin hidden from the compiler. With AVX-512, GCC would merge `abs` or a constant
// into the choice of a `max` or `min`, which then takes a comparison and a blend.
template <class V>
[[gnu::always_inline]] inline V opaque(V x) {
#if defined(__AVX512F__) && !defined(__clang__)
  if constexpr (sizeof(V) == JAXSIMPLEX_VECTOR_BYTES) asm("" : "+v"(x));
#endif
  return x;
}

// Both give b if either is NaN.
template <class V>
[[gnu::always_inline]] inline V max(V a, V b) {
  a = opaque(a), b = opaque(b);
  return a > b ? a : b;
}

template <class V>
[[gnu::always_inline]] inline V min(V a, V b) {
  a = opaque(a), b = opaque(b);
  return a < b ? a : b;
}

template <class V>
[[gnu::always_inline]] inline V sqrt(V x) {
  V root{};
  for (Index i = 0; i < kWidth<V>; ++i) set_lane(root, i, std::sqrt(lane(x, i)));
  return root;
}

template <class V>
[[gnu::always_inline]] inline Mask<V> is_finite(V x) {
  return abs(x) < kInfinity<V>;
}

// The largest magnitude. It may miss a NaN.
template <class V>
V largest(const V* x, Index size) {
  V even{}, odd{};
  for (Index i = 0; i + 1 < size; i += 2) {
    even = max(abs(x[i]), even);
    odd = max(abs(x[i + 1]), odd);
  }
  return max(abs(x[size - 1]), max(even, odd));
}

template <class V>
Mask<V> all_finite(const V* x, Index size) {
  V zero_or_nan{};
  for (Index i = 0; i < size; ++i) zero_or_nan += x[i] * 0;
  return zero_or_nan == 0;
}

// The power of two at or below `size`, kept where its reciprocal is a normal number too.
template <class V>
[[gnu::always_inline]] inline V binade(V size) {
  const auto exponent_field = bit_cast<Word<Scalar<V>>>(kInfinity<V>);
  const V power = bit_cast<V>(bit_cast<Bits<V>>(size) & exponent_field);
  return min(max(power, splat<V>(kTiny<V>)), splat<V>(1 / kTiny<V>));
}

template <class V>
[[gnu::always_inline]] inline V reciprocal_of_binade(V power) {
  return bit_cast<V>(2 * bit_cast<Word<Scalar<V>>>(Scalar<V>{1}) - bit_cast<Bits<V>>(power));
}

// Copies the lanes that are not `kept`.
template <class V>
void fill_in(Mask<V> kept, V* into, const V* from, Index size) {
  for (Index i = 0; i < size; ++i) into[i] = kept ? into[i] : from[i];
}

// Multiplies by two powers of two, and leaves the range only if the result does.
template <class V>
struct Rescale {
  Rescale(V a, V b) {
    const Mask<V> same_way = (a > 1) == (b > 1);
    first = same_way ? a : a * b;
    second = same_way ? b : splat<V>(1);
  }
  V operator()(V x) const { return x * first * second; }

  V first, second;
};

}  // namespace jaxsimplex::JAXSIMPLEX_ISA
