// Numbers with one set in each vector lane. Every function here also takes a plain float or double,
// so the algorithms are written once for a block of small sets and for one large or hard set.
// On a CUDA device every number is plain, and the threads of a warp take the place of the lanes.
#pragma once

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

template <class T>
using Word = std::conditional_t<sizeof(T) == 4, std::uint32_t, std::uint64_t>;

// Whether V is one number or truth value, and not a vector.
template <class V>
constexpr bool kPlain = sizeof(V) <= sizeof(double);

template <class V, bool = kPlain<V>>
struct Traits {
  using Scalar = V;
  using Bits = Word<V>;
};

#if defined(JAXSIMPLEX_CUDA)
template <class T>
using Lanes = T;
#else
template <class T, std::size_t Bytes>
struct VectorOf {
  typedef T type __attribute__((vector_size(Bytes)));
};

template <class T>
using Lanes = typename VectorOf<T, JAXSIMPLEX_VECTOR_BYTES>::type;

template <class V>
struct Traits<V, false> {
  using Scalar = std::decay_t<decltype(V{}[0])>;
  using Bits = typename VectorOf<Word<Scalar>, sizeof(V)>::type;
};
#endif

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
// Whether the lanes hold different sets. Otherwise one set's own rows can fill a vector.
template <class V>
constexpr bool kInLanes = kOnCuda || kWidth<V> > 1;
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
JAXSIMPLEX_INLINE V splat(double x) {
  return static_cast<Scalar<V>>(x) - V{};
}

template <class V>
Scalar<V> lane(const V& x, [[maybe_unused]] Index index) {
  if constexpr (kPlain<V>) {
    return x;
  } else {
    return x[index];
  }
}

template <class V>
void set_lane(V& x, [[maybe_unused]] Index index, Scalar<V> value) {
  if constexpr (kPlain<V>) {
    x = value;
  } else {
    x[index] = value;
  }
}

template <class V>
JAXSIMPLEX_INLINE V lane_numbers() {
  V numbers{};
  for (Index i = 0; i < kWidth<V>; ++i) set_lane(numbers, i, static_cast<Scalar<V>>(i));
  return numbers;
}

template <class M>
JAXSIMPLEX_INLINE bool any(M mask) {
  if constexpr (kPlain<M>) {
    return mask;
  } else {
    std::uint64_t words[sizeof(M) / 8], found = 0;
    std::memcpy(words, &mask, sizeof mask);
    for (const std::uint64_t word : words) found |= word;
    return found != 0;
  }
}

#if !defined(JAXSIMPLEX_CUDA)
// The sum of x's pieces of a shorter type. By halves, which takes few operations and loses few
// digits.
template <class Piece, class V>
JAXSIMPLEX_INLINE Piece folded(V x) {
  if constexpr (sizeof(V) == sizeof(Piece)) {
    return x;
  } else {
    typename VectorOf<Scalar<V>, sizeof(V) / 2>::type low, high;
    std::memcpy(&low, &x, sizeof low);
    std::memcpy(&high, reinterpret_cast<const char*>(&x) + sizeof low, sizeof high);
    return folded<Piece>(low + high);
  }
}

template <class V>
JAXSIMPLEX_INLINE Scalar<V> sum_of_lanes(V x) {
  const auto part = folded<typename VectorOf<Scalar<V>, 16>::type>(x);
  if constexpr (kWidth<decltype(part)> == 2) {
    return part[0] + part[1];
  } else {
    return (part[0] + part[2]) + (part[1] + part[3]);
  }
}
#endif

template <class V>
constexpr Word<Scalar<V>> kSignBit = Word<Scalar<V>>{1} << (8 * sizeof(Scalar<V>) - 1);

template <class V>
JAXSIMPLEX_INLINE V abs(V x) {
  return bit_cast<V>(bit_cast<Bits<V>>(x) & ~kSignBit<V>);
}

// `size`, which is not negative, with the sign of `sign`.
template <class V>
JAXSIMPLEX_INLINE V with_sign(V size, V sign) {
  return bit_cast<V>(bit_cast<Bits<V>>(size) | (bit_cast<Bits<V>>(sign) & kSignBit<V>));
}

// x, with its origin hidden from the compiler. With AVX-512, GCC would merge `abs` or a constant
// into the choice of a `max` or `min`, which then takes a comparison and a blend.
template <class V>
JAXSIMPLEX_INLINE V opaque(V x) {
#if defined(__AVX512F__) && !defined(__clang__)
  if constexpr (sizeof(V) == JAXSIMPLEX_VECTOR_BYTES) asm("" : "+v"(x));
#endif
  return x;
}

// Both give b if either is NaN.
template <class V>
JAXSIMPLEX_INLINE V max(V a, V b) {
  a = opaque(a), b = opaque(b);
  return a > b ? a : b;
}

template <class V>
JAXSIMPLEX_INLINE V min(V a, V b) {
  a = opaque(a), b = opaque(b);
  return a < b ? a : b;
}

template <class V>
JAXSIMPLEX_INLINE V sqrt(V x) {
  V root{};
  for (Index i = 0; i < kWidth<V>; ++i) set_lane(root, i, std::sqrt(lane(x, i)));
  return root;
}

template <class V>
JAXSIMPLEX_INLINE Mask<V> is_finite(V x) {
  return abs(x) < kInfinity<V>;
}

// The largest magnitude. It may miss a NaN.
template <class V>
V largest(Pointer<const V> x, Index size) {
  V even{}, odd{};
  for (Index i = 0; i + 1 < size; i += 2) {
    even = max(abs(x[i]), even);
    odd = max(abs(x[i + 1]), odd);
  }
  return max(abs(x[size - 1]), max(even, odd));
}

template <class V>
Mask<V> all_finite(Pointer<const V> x, Index size) {
  V zero_or_nan{};
  for (Index i = 0; i < size; ++i) zero_or_nan += x[i] * 0;
  return zero_or_nan == 0;
}

// For a power within the normal range.
template <class T>
T power_of_two(int power) {
  const auto field = static_cast<Word<T>>(power + Limits<T>::max_exponent - 1);
  return bit_cast<T>(field << (Limits<T>::digits - 1));
}

// The power of two at or below `size`, kept where its reciprocal is a normal number too.
template <class V>
JAXSIMPLEX_INLINE V binade(V size) {
  const auto exponent_field = bit_cast<Word<Scalar<V>>>(kInfinity<V>);
  const V power = bit_cast<V>(bit_cast<Bits<V>>(size) & exponent_field);
  return min(max(power, splat<V>(kTiny<V>)), splat<V>(1 / kTiny<V>));
}

template <class V>
JAXSIMPLEX_INLINE V reciprocal_of_binade(V power) {
  return bit_cast<V>(2 * bit_cast<Word<Scalar<V>>>(Scalar<V>{1}) - bit_cast<Bits<V>>(power));
}

// Copies the lanes that are not `kept`.
template <class V>
void fill_in(Mask<V> kept, Pointer<V> into, Pointer<const V> from, Index size) {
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
