// Views of matrices, the scratch memory behind them, and moving sets into lanes.
#pragma once

#include <algorithm>
#include <cassert>

#include "lanes.h"

namespace jaxsimplex::JAXSIMPLEX_ISA {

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

template <class V, class Entry>
void fill(Matrix<V> matrix, Entry entry) {
  for (Index j = 0; j < matrix.columns; ++j) {
    for (Index i = 0; i < matrix.rows; ++i) matrix(i, j) = entry(i, j);
  }
}

// Hands out scratch memory. A function that takes it by value gives back what it took.
class Arena {
 public:
  static constexpr std::size_t kAlignment = 64;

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

  // The odd distance keeps a row's entries out of each other's cache lines. One spare column keeps
  // an empty corner inside the allocation.
  template <class V>
  Matrix<V> columns(Index rows, Index columns) {
    return {take<V>((rows | 1) * (columns + 1)), rows, columns, 1, rows | 1};
  }

 private:
  std::byte* next_;
  [[maybe_unused]] std::byte* end_;
};

template <class V>
V read_unaligned(const Scalar<V>* from) {
  V x;
  std::memcpy(&x, from, sizeof x);
  return x;
}

// Swaps the upper blocks of `Span` lanes in a with the lower ones in b.
template <Index Span, class V, Index... Lane>
void exchange(V& a, V& b, std::integer_sequence<Index, Lane...>) {
  constexpr Index kSecond = kWidth<V>;
#if defined(__clang__)
  const V low = __builtin_shufflevector(a, b, (Lane & Span ? kSecond + Lane - Span : Lane)...);
  b = __builtin_shufflevector(a, b, (Lane & Span ? kSecond + Lane : Lane + Span)...);
#else
  const V low = __builtin_shuffle(a, b, Bits<V>{(Lane & Span ? kSecond + Lane - Span : Lane)...});
  b = __builtin_shuffle(a, b, Bits<V>{(Lane & Span ? kSecond + Lane : Lane + Span)...});
#endif
  a = low;
}

template <class V, Index Span = kWidth<V> / 2>
[[gnu::always_inline]] inline void transpose(V (&tile)[kWidth<V>]) {
  if constexpr (Span > 0) {
    for (Index i = 0; i < kWidth<V>; ++i) {
      if (!(i & Span)) {
        exchange<Span>(tile[i], tile[i + Span], std::make_integer_sequence<Index, kWidth<V>>{});
      }
    }
    transpose<V, Span / 2>(tile);
  }
}

// The sets from `first`, one in each lane. Lanes beyond the batch repeat its last set.
template <class V>
V* load(const Batch<Scalar<V>>& batch, Index entries, Index first, Arena& arena) {
  constexpr Index kLanes = kWidth<V>;
  const Index padded = (entries + kLanes - 1) / kLanes * kLanes;
  V* loaded = arena.take<V>(padded);
  const Scalar<V>* start = batch.of(first);
  if (kLanes == 1 || batch.sets == 1) {
    for (Index e = 0; e < entries; ++e) loaded[e] = start[e] - V{};
  } else if ((first + kLanes - 1) * entries + padded <= batch.sets * entries) {
    for (Index e = 0; e < entries; e += kLanes) {
      V tile[kLanes];
      for (Index i = 0; i < kLanes; ++i) tile[i] = read_unaligned<V>(start + i * entries + e);
      transpose(tile);
      // With few entries and a size that is known, the compiler drops the shuffles of the rest.
      for (Index i = 0; i < kLanes; ++i) {
        if (entries >= kLanes || i < entries) loaded[e + i] = tile[i];
      }
    }
  } else {  // whole vectors would be read past the end
    for (Index e = 0; e < entries; ++e) {
      V entry{};
      for (Index i = 0; i < kLanes; ++i) {
        set_lane(entry, i, batch.of(std::min(first + i, batch.sets - 1))[e]);
      }
      loaded[e] = entry;
    }
  }
  return loaded;
}

// Writes the first `count` lanes as sets, back to back.
template <class V>
void store(const V* lanes, Index entries, Index count, Scalar<V>* sets) {
  constexpr Index kLanes = kWidth<V>;
  Index done = 0;
  if (count == kLanes && entries == 1) return void(std::memcpy(sets, lanes, sizeof(V)));
  for (; count == kLanes && done + kLanes <= entries; done += kLanes) {
    V tile[kLanes];
    for (Index i = 0; i < kLanes; ++i) tile[i] = lanes[done + i];
    transpose(tile);
    for (Index i = 0; i < kLanes; ++i) std::memcpy(sets + i * entries + done, &tile[i], sizeof(V));
  }
  for (Index e = done; e < entries; ++e) {
    for (Index i = 0; i < count; ++i) sets[i * entries + e] = lane(lanes[e], i);
  }
}

}  // namespace jaxsimplex::JAXSIMPLEX_ISA
