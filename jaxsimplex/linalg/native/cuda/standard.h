// The little of the standard library that the headers use, since NVRTC has none. It stands inside
// our own namespace, so the tests can compile the same code for a CPU.
#pragma once

namespace jaxsimplex::std {

using size_t = decltype(sizeof 0);
using int32_t = int;
using uint32_t = unsigned;
using int64_t = long long;
using uint64_t = unsigned long long;
enum class byte : unsigned char {};

template <class T, T Value>
struct integral_constant {
  constexpr operator T() const { return Value; }
};

template <bool, class Yes, class No>
struct conditional {
  using type = Yes;
};
template <class Yes, class No>
struct conditional<false, Yes, No> {
  using type = No;
};
template <bool Which, class Yes, class No>
using conditional_t = typename conditional<Which, Yes, No>::type;

template <class A, class B>
constexpr bool is_same_v = false;
template <class A>
constexpr bool is_same_v<A, A> = true;

template <class A, class B>
struct pair {
  A first;
  B second;
};

template <class T>
struct numeric_limits {
  static constexpr bool kSingle = sizeof(T) == 4;
  static constexpr int digits = kSingle ? 24 : 53, max_exponent = kSingle ? 128 : 1024;
  static constexpr int min_exponent = 3 - max_exponent;
  static constexpr T epsilon() { return T(kSingle ? 0x1p-23 : 0x1p-52); }
  static constexpr T min() { return T(kSingle ? 0x1p-126 : 0x1p-1022); }
  static constexpr T infinity() { return T(__builtin_bit_cast(double, 0x7FFull << 52)); }
  static constexpr T quiet_NaN() { return T(__builtin_bit_cast(double, 0xFFFull << 51)); }
};

inline float sqrt(float x) { return ::sqrtf(x); }
inline double sqrt(double x) { return ::sqrt(x); }
inline void memcpy(void* into, const void* from, size_t bytes) { ::memcpy(into, from, bytes); }

template <class T>
constexpr T min(T a, T b) {
  return b < a ? b : a;
}

template <class T>
constexpr T max(T a, T b) {
  return a < b ? b : a;
}

template <class T, class New>
T exchange(T& place, New value) {
  const T old = place;
  place = value;
  return old;
}

template <class T>
void swap(T& a, T& b) {
  a = exchange(b, a);
}

template <class Into, class T>
void fill_n(Into into, int count, T value) {
  for (int i = 0; i < count; ++i) into[i] = value;
}

template <class From, class Into>
void copy_n(From from, int count, Into into) {
  for (int i = 0; i < count; ++i) into[i] = from[i];
}

}  // namespace jaxsimplex::std
