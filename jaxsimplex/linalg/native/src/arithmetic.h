// Two arithmetics with one interface: the hardware's, and a shorter format's with every operation
// rounded. `fl(x)` rounds, and `fl.dot` sums products.
#pragma once

#include "matrix.h"

namespace jaxsimplex::JAXSIMPLEX_ISA {

// In a longer dot product, two running sums would wait on their own additions.
constexpr Index kLeastForFourSums = 12;

// A running sum of equal terms rounds the same way each time, and loses an eps for every 35 or so.
constexpr bool is_long(Index terms) { return kLongestSide == 0 && terms > 256; }

struct Hardware {
  static constexpr bool kEmulated = false;

  template <class V>
  V operator()(V x) const {
    return x;
  }

  template <class V>
  V anywhere(V x) const {
    return x;
  }

  template <class T>
  T eps() const {
    return kEps<T>;
  }

  template <class T>
  T tiny() const {
    return kTiny<T>;
  }

  // The entries of a lie `stride` apart. They may be scalars that all lanes share.
  template <class A, class V>
  V dot(Pointer<const A> a, Pointer<const V> b, Index size, Index stride = 1) const {
    return is_long(size) ? long_dot<A, V>(a, b, size, stride) : run_dot<A, V>(a, b, size, stride);
  }

 private:
  static constexpr Index kRun = 64;

  // A run at a time, with what each addition lost carried into the next, as Kahan did.
  template <class A, class V>
  JAXSIMPLEX_APART V long_dot(Pointer<const A> a, Pointer<const V> b, Index size,
                              Index stride) const {
    V sum{}, lost{};
    for (Index i = 0; i < size; i += kRun) {
      const Index count = size - i < kRun ? size - i : kRun;
      const V run = run_dot<A, V>(a + i * stride, b + i, count, stride) + lost;
      const V next = sum + run;
      lost = run - (next - sum), sum = next;
    }
    return sum;
  }

  template <class A, class V>
  V run_dot(Pointer<const A> a, Pointer<const V> b, Index size, Index stride) const {
    V even{}, odd{};
    Index i = 0;
    if constexpr (!kInLanes<V>) {
      using L = Lanes<V>;
      constexpr Index kRows = kWidth<L>;
      if (stride == 1 && size >= kRows) {
        const auto products = [=](Index at) {
          return read_unaligned<L>(a + at) * read_unaligned<L>(b + at);
        };
        // The first vector overlaps the next, so only some of its lanes count.
        i = size % kRows;
        L low = lane_numbers<L>() < static_cast<V>(i) ? products(0) : L{}, high{};
        for (; i + 2 * kRows <= size; i += 2 * kRows)
          high += products(i), low += products(i + kRows);
        return sum_of_lanes(low + (i < size ? high + products(i) : high));
      }
    } else if (size >= kLeastForFourSums) {
      V third{}, fourth{};
      for (; i + 4 <= size; i += 4) {
        even += a[i * stride] * b[i], odd += a[(i + 1) * stride] * b[i + 1];
        third += a[(i + 2) * stride] * b[i + 2], fourth += a[(i + 3) * stride] * b[i + 3];
      }
      even += third, odd += fourth;
    }
    for (; i + 1 < size; i += 2) {
      even += a[i * stride] * b[i];
      odd += a[(i + 1) * stride] * b[i + 1];
    }
    if (i < size) even += a[i * stride] * b[i];
    return size > 1 ? even + odd : even;
  }
};

// Whether a format has T's range and fewer than half of its digits, as bfloat16 has of float's.
template <class T>
constexpr bool can_split(const Settings& format) {
  return 1 << (format.exponent_bits - 1) == Limits<T>::max_exponent &&
         2 * format.mantissa_bits + 4 <= Limits<T>::digits;
}

// `kSplits` is for a format that `can_split`. It gives the same results in fewer operations.
template <class T, bool kSplits = false>
class Emulated {
 public:
  static constexpr bool kEmulated = true;

  explicit Emulated(const Settings& format) {
    const int max_exponent = (1 << (format.exponent_bits - 1)) - 1;
    dropped_ = Limits<T>::digits - 1 - format.mantissa_bits;
    kept_ = ~Word<T>{0} << dropped_;
    below_half_ = ~kept_ >> 1, parity_ = ~kept_ & 1;
    eps_ = power_of_two<T>(-format.mantissa_bits);
    tiny_ = power_of_two<T>(1 - max_exponent);
    largest_ = (2 - eps_) * power_of_two<T>(max_exponent);
    narrow_ = tiny_ > kTiny<T>;
    splitter_ = power_of_two<T>(dropped_);
    // Adding this leaves only the digits that a subnormal keeps.
    absorber_ = format.subnormals ? tiny_ * splitter_ : 1;
  }

  // For numbers that are scaled into range. Subtracting x from a multiple of itself by a power of
  // two drops its last bits, with ties to even.
  template <class V>
  JAXSIMPLEX_INLINE V operator()(V x) const {
    if constexpr (kSplits) return x * splitter_ - (x * splitter_ - x);
    return anywhere(x);
  }

  // For any number, even one near overflow.
  template <class V>
  JAXSIMPLEX_INLINE V anywhere(V x) const {
    const Bits<V> bits = bit_cast<Bits<V>>(x);
    const Bits<V> odd = (bits >> dropped_) & parity_;
    const V normal = bit_cast<V>((bits + below_half_ + odd) & kept_);
    if (__builtin_expect(!narrow_, 1)) return normal;
    const V size = abs(x) < tiny_ ? abs(x) + absorber_ - absorber_ : abs(normal);
    return with_sign(size > largest_ ? splat<V>(kInfinity<V>) : size, x);
  }

  template <class>
  T eps() const {
    return eps_;
  }

  template <class>
  T tiny() const {
    return tiny_;
  }

  // In pairs, since a running sum of 8 bits would stop growing after a few hundred terms.
  template <class V>
  JAXSIMPLEX_INLINE V dot(Pointer<const V> a, Pointer<const V> b, Index size,
                          Index stride = 1) const {
    constexpr bool kAllShort = kLongestSide > 0 && kLongestSide <= kRun;
    return kAllShort || size <= kRun ? run_dot(a, b, size, stride) : long_dot(a, b, size, stride);
  }

 private:
  static constexpr Index kRun = 8;

  template <class V>
  JAXSIMPLEX_APART V run_dot(Pointer<const V> a, Pointer<const V> b, Index size,
                             Index stride) const {
    switch (size) {
      case 0:
        return V{};
      case 1:
        return short_dot<1>(a, b, stride);
      case 2:
        return short_dot<2>(a, b, stride);
      case 3:
        return short_dot<3>(a, b, stride);
      case 4:
        return short_dot<4>(a, b, stride);
      case 5:
        return short_dot<5>(a, b, stride);
      case 6:
        return short_dot<6>(a, b, stride);
      case 7:
        return short_dot<7>(a, b, stride);
    }
    return short_dot<kRun>(a, b, stride);
  }

  // Two sums are joined as soon as they have equally many runs, as the digits of a count carry.
  template <class V>
  JAXSIMPLEX_APART V long_dot(Pointer<const V> a, Pointer<const V> b, Index size,
                              Index stride) const {
    V waiting[8 * sizeof(Index)];
    Index depth = 0;
    for (Index i = 0; i < size; i += kRun) {
      V sum = i + kRun <= size ? short_dot<kRun>(a + i * stride, b + i, stride)
                               : run_dot(a + i * stride, b + i, size - i, stride);
      for (Index runs = i / kRun; runs % 2 == 1; runs /= 2) sum = (*this)(waiting[--depth] + sum);
      waiting[depth++] = sum;
    }
    V sum = waiting[--depth];
    for (; depth > 0; --depth) sum = (*this)(waiting[depth - 1] + sum);
    return sum;
  }

  static constexpr Index first_half(Index size) { return size == 2 ? 1 : (size + 3) / 4 * 2; }

  template <Index Size, class V>
  JAXSIMPLEX_INLINE V short_dot(Pointer<const V> a, Pointer<const V> b, Index stride) const {
    constexpr Index kHalf = first_half(Size);
    if constexpr (Size == 1) {
      return (*this)(a[0] * b[0]);
    } else {
      return (*this)(short_dot<kHalf>(a, b, stride) +
                     short_dot<Size - kHalf>(a + kHalf * stride, b + kHalf, stride));
    }
  }

  int dropped_;
  Word<T> kept_, below_half_, parity_;
  T eps_, tiny_, largest_, absorber_, splitter_;
  bool narrow_;
};

// For rows `first` to `last` of a matrix, the columns outside which they are zero.
struct Dense {
  std::pair<Index, Index> operator()(Index, Index) const { return {0, columns}; }
  Index columns;
};

struct Upper {
  std::pair<Index, Index> operator()(Index first, Index) const { return {first, columns}; }
  Index columns;
};

struct Lower {
  std::pair<Index, Index> operator()(Index, Index last) const { return {0, last + 1}; }
};

// product = matrix·vector, for a matrix of the form that `span` describes.
template <class Arithmetic, class A, class V, class Span>
void apply(const Arithmetic& fl, Matrix<A> matrix, Pointer<const V> vector, Pointer<V> product,
           Span span) {
  Index i = 0;
  if constexpr (!Arithmetic::kEmulated && kInLanes<V>) {
    const Index rows = is_long(matrix.columns) ? 0 : matrix.rows;
    JAXSIMPLEX_UNROLL for (; i + 4 <= rows; i += 4) {
      const auto [from, to] = span(i, i + 3);
      V sums[4] = {};
      for (Index j = from; j < to; ++j) {
        for (Index u = 0; u < 4; ++u) sums[u] += matrix(i + u, j) * vector[j];
      }
      for (Index u = 0; u < 4; ++u) product[i + u] = sums[u];
    }
  }
  JAXSIMPLEX_UNROLL for (; i < matrix.rows; ++i) {
    const auto [from, to] = span(i, i);
    product[i] = fl.dot(matrix.at(i, from), vector + from, to - from, matrix.across);
  }
}

template <class Arithmetic, class A, class V>
void apply(const Arithmetic& fl, Matrix<A> matrix, Pointer<const V> vector, Pointer<V> product) {
  apply(fl, matrix, vector, product, Dense{matrix.columns});
}

template <class V>
V squares(Pointer<const V> x, Index size) {
  return Hardware{}.dot(x, x, size);
}

}  // namespace jaxsimplex::JAXSIMPLEX_ISA
