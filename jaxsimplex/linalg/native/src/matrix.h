// Views of matrices, and the scratch memory behind them.
#pragma once

#include "lanes.h"

namespace jaxsimplex::JAXSIMPLEX_ISA {

// A count that is known when compiling.
template <Index Count>
using Known = std::integral_constant<Index, Count>;

// Calls `use(i)` from `first` up to `last`. NVRTC unrolls an inner loop before it knows limits that
// depend on an outer one, and would leave part of a long one as a loop.
template <class Use>
JAXSIMPLEX_INLINE void along_a_side(Index first, Index last, Use use) {
  for (Index i = first; i < (kLongestSide > 0 ? kLongestSide : last); ++i) {
    if (i < last) use(i);
  }
}

template <class V>
struct Matrix {
  Pointer<V> data;
  Index rows, columns;
  // The distances between neighbouring entries.
  Index down, across;

  V& operator()(Index i, Index j) const { return data[i * down + j * across]; }
  Pointer<V> at(Index i, Index j) const { return data + (i * down + j * across); }
  Matrix transposed() const { return {data, columns, rows, across, down}; }
  Matrix corner(Index i, Index j) const { return {at(i, j), rows - i, columns - j, down, across}; }
  // A square matrix is transposed too, so that its triangle serves the bound row by row.
  Matrix upright() const { return rows > columns ? *this : transposed(); }
};

template <class V>
Matrix<V> by_rows(Pointer<V> data, Index rows, Index columns) {
  return {data, rows, columns, columns, 1};
}

// The distance between columns. It is odd, which keeps a row's entries from competing for the same
// places in the cache. For one large set it is an odd number of whole cache lines.
template <class V>
Index column_distance(Index rows) {
  constexpr Index kLine = kScratchAlignment / sizeof(V), kLeastPadded = 96;
  if constexpr (!kInLanes<V>) {
    if (rows >= kLeastPadded) return ((rows + kLine - 1) / kLine | 1) * kLine;
  }
  return rows | 1;
}

template <class V>
Matrix<V> by_columns(Pointer<V> data, Index rows, Index columns) {
  return {data, rows, columns, 1, column_distance<V>(rows)};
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
  for (Index i = 0; i < into.rows; ++i) fill_in(kept, into.at(i, 0), from.at(i, 0), into.columns);
}

// Hands out scratch memory. A function that takes it by value gives back what it took.
class Arena {
 public:
  Arena(std::byte* memory, std::size_t bytes) : next_(memory), end_(memory + bytes) {}

  template <class V>
  Pointer<V> take(Index count) {
    const Pointer<V> taken(reinterpret_cast<V*>(next_));
    const std::size_t bytes = count * kEntryBytes<V>;
    next_ += (bytes + kScratchAlignment - 1) / kScratchAlignment * kScratchAlignment;
    JAXSIMPLEX_REQUIRE(next_ <= end_);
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

  // One spare column keeps an empty corner inside the allocation. Each column's padding comes
  // before it, so that the strips of one large set are aligned.
  template <class V>
  Matrix<V> columns(Index rows, Index columns) {
    const Index distance = column_distance<V>(rows);
    return by_columns(take<V>(distance * (columns + 1)) + (distance - rows), rows, columns);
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
