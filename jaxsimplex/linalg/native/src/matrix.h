// Views of matrices, and the scratch memory behind them.
#pragma once

#include <algorithm>
#include <cassert>

#include "lanes.h"

// Before a loop around loops whose lengths depend on its counter. GCC would leave it as a loop even
// where all the sizes are fixed. Where they are not, this has no effect.
#if defined(__clang__)
#define JAXSIMPLEX_UNROLL
#else
#define JAXSIMPLEX_UNROLL _Pragma("GCC unroll 16")
#endif

namespace jaxsimplex::JAXSIMPLEX_ISA {

constexpr std::size_t kCacheLineBytes = 64;

// A count that is known when compiling.
template <Index Count>
using Known = std::integral_constant<Index, Count>;

template <class V>
struct Matrix {
  V* data;
  Index rows, columns;
  // The distances between neighbouring entries.
  Index down, across;

  V& operator()(Index i, Index j) const { return data[i * down + j * across]; }
  Matrix transposed() const { return {data, columns, rows, across, down}; }
  Matrix corner(Index i, Index j) const {
    return {data + i * down + j * across, rows - i, columns - j, down, across};
  }
  // A square matrix is transposed too, so that its triangle serves the bound row by row.
  Matrix upright() const { return rows > columns ? *this : transposed(); }
};

template <class V>
Matrix<V> by_rows(V* data, Index rows, Index columns) {
  return {data, rows, columns, columns, 1};
}

// The odd distance keeps a row's entries out of each other's cache lines.
template <class V>
Matrix<V> by_columns(V* data, Index rows, Index columns) {
  return {data, rows, columns, 1, rows | 1};
}

template <class V, class Entry>
void fill(Matrix<V> matrix, Entry entry) {
  for (Index j = 0; j < matrix.columns; ++j) {
    for (Index i = 0; i < matrix.rows; ++i) matrix(i, j) = entry(i, j);
  }
}

// Copies the lanes that are not `kept`, between matrices that are stored by rows.
template <class V>
void fill_in(Mask<V> kept, Matrix<V> into, Matrix<V> from) {
  for (Index i = 0; i < into.rows; ++i) fill_in(kept, &into(i, 0), &from(i, 0), into.columns);
}

// Hands out scratch memory. A function that takes it by value gives back what it took.
class Arena {
 public:
  static constexpr std::size_t kAlignment = kCacheLineBytes;

  // Enough for the deepest chain of calls, which the tests check on every shape.
  static constexpr std::size_t bytes_for(Index p, Index n, std::size_t element) {
    return static_cast<std::size_t>(20 * (p + 3) * (n + 3)) * element + 64 * kAlignment;
  }

  Arena(std::byte* memory, std::size_t bytes) : next_(memory), end_(memory + bytes) {}

  template <class V>
  V* take(Index count) {
    V* taken = reinterpret_cast<V*>(next_);
    next_ += (count * sizeof(V) + kAlignment - 1) / kAlignment * kAlignment;
    assert(next_ <= end_);
    return taken;
  }

  template <class V>
  Matrix<V> rows(Index rows, Index columns) {
    return by_rows(take<V>(rows * columns), rows, columns);
  }

  // By rows, for a matrix that is also read by columns.
  template <class V>
  Matrix<V> square(Index side) {
    return columns<V>(side, side).transposed();
  }

  // One spare column keeps an empty corner inside the allocation.
  template <class V>
  Matrix<V> columns(Index rows, Index columns) {
    return by_columns(take<V>((rows | 1) * (columns + 1)), rows, columns);
  }

 private:
  std::byte* next_;
  [[maybe_unused]] std::byte* end_;
};

template <class V>
V read_unaligned(const void* from) {
  V x;
  std::memcpy(&x, from, sizeof x);
  return x;
}

}  // namespace jaxsimplex::JAXSIMPLEX_ISA
