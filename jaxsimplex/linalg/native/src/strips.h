// Loops down columns, written once for a block of sets and for one large set.
//
// In a block each row's entry is already a vector. One set on a CPU fills the vectors with a strip
// of neighbouring rows.
#pragma once

#include "transfer.h"

namespace jaxsimplex::JAXSIMPLEX_ISA {

template <class V>
using Strip = std::conditional_t<kInLanes<V>, V, Lanes<Scalar<V>>>;

// The strip that starts at a row.
template <class V>
struct WholeStrip {
  JAXSIMPLEX_INLINE Strip<V> read(Pointer<const V> column) const {
    if constexpr (kInLanes<V>) {
      return column[row];
    } else {
      return read_unaligned<Strip<V>>(column + row);
    }
  }

  JAXSIMPLEX_INLINE void write(Pointer<V> column, Strip<V> x) const {
    if constexpr (kInLanes<V>) {
      column[row] = x;
    } else {
      // Unlike `memcpy`, this tells the compiler that only numbers change.
      typedef Strip<V> Unaligned __attribute__((aligned(sizeof(V))));
      *reinterpret_cast<Unaligned*>(column + row) = x;
    }
  }

  Index row;
};

// A strip that starts above the rows that are wanted. The others read as zero, and are written back
// as they were. They may lie before the column, for which a `Workspace` leaves room.
template <class V>
struct PartStrip {
  JAXSIMPLEX_INLINE Strip<V> read(const V* column) const {
    return wanted ? whole.read(column) : Strip<V>{};
  }

  JAXSIMPLEX_INLINE void write(V* column, Strip<V> x) const {
    whole.write(column, wanted ? x : whole.read(column));
  }

  WholeStrip<V> whole;
  Mask<Strip<V>> wanted;
};

// Calls `use(strip)` for the rows from `first` up to `last`. The last strip ends with them.
template <class V, class Use>
JAXSIMPLEX_INLINE void in_strips(Index first, Index last, Use use) {
  constexpr Index kRows = kWidth<Strip<V>> / kWidth<V>;
  if constexpr (kRows > 1) {
    if (const Index part = (last - first) & (kRows - 1)) {
      first += part;
      use(PartStrip<V>{{first - kRows}, lane_numbers<Strip<V>>() >= static_cast<V>(kRows - part)});
    }
  }
  for (Index row = first; row < last; row += kRows) use(WholeStrip<V>{row});
}

// Sets the rows from `first` up to `last` of a column to `entry(strip)`.
template <class V, class Entry>
JAXSIMPLEX_INLINE void assign(Pointer<V> column, Index first, Index last, Entry entry) {
  if constexpr (kInLanes<V>) {
    along_a_side(first, last, [&](Index i) { column[i] = entry(WholeStrip<V>{i}); });
  } else {
    in_strips<V>(first, last, [&](auto strip) { strip.write(column, entry(strip)); });
  }
}

// The sum over a strip's rows.
template <class V>
JAXSIMPLEX_INLINE V total(Strip<V> x) {
  if constexpr (kInLanes<V>) {
    return x;
  } else {
    return sum_of_lanes(x);
  }
}

template <class V>
JAXSIMPLEX_INLINE V greatest(Strip<V> x) {
  if constexpr (kInLanes<V>) {
    return x;
  } else {
    V top = x[0];
    for (Index i = 1; i < kWidth<Strip<V>>; ++i) top = max(x[i], top);
    return top;
  }
}

// `total` for several strips. Four are summed together, which takes half of the shuffles.
template <class V, Index Count>
JAXSIMPLEX_INLINE void totals(const Strip<V> (&strips)[Count], V (&sums)[Count]) {
  if constexpr (!kInLanes<V> && Count == 4) {
    sums_of_lanes(strips, sums);
  } else {
    for (Index k = 0; k < Count; ++k) sums[k] = total<V>(strips[k]);
  }
}

}  // namespace jaxsimplex::JAXSIMPLEX_ISA
