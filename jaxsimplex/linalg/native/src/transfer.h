// Moving sets between a batch, where they lie back to back, and a block's scratch memory.
#pragma once

#include "matrix.h"
#if !defined(JAXSIMPLEX_CUDA)
#include "../cpu/transposition.h"
#endif

namespace jaxsimplex::JAXSIMPLEX_ISA {

// Zero for a subnormal number, which a CUDA device would not do by itself in float64. A set's
// status then does not depend on the device.
template <class V>
JAXSIMPLEX_INLINE V flushed(V x) {
  if constexpr (kOnCuda && std::is_same_v<V, double>) return abs(x) < kTiny<V> ? 0 : x;
  return x;
}

// Calls `use(e, entry)` for each entry in turn of the sets from `first`, one in each lane.
template <class V, class Use>
JAXSIMPLEX_INLINE void for_each_entry(const Batch<Scalar<V>>& batch, Index entries, Index first,
                                      [[maybe_unused]] Arena arena, Use use) {
  if constexpr (kWidth<V> > 1) {
    if (batch.sets > 1) return transpose_in(V{}, batch, entries, first, arena, use);
  }
  const Scalar<V>* start = batch.of(first);
  for (Index e = 0; e < entries; ++e) use(e, flushed(start[e] - V{}));
}

template <class V>
Pointer<V> load(const Batch<Scalar<V>>& batch, Index entries, Index first, Arena& arena) {
  const Pointer<V> loaded = arena.take<V>(entries);
  if constexpr (!kInLanes<V>) return std::copy_n(batch.of(first), entries, loaded), loaded;
  for_each_entry<V>(batch, entries, first, arena, [loaded](Index e, V x) { loaded[e] = x; });
  return loaded;
}

// Null for an array that was left out.
template <class V>
Pointer<V> load_if_given(const Batch<Scalar<V>>& batch, Index entries, Index first, Arena& arena) {
  return batch ? load<V>(batch, entries, first, arena) : Pointer<V>{};
}

// Writes the first `count` lanes as sets, back to back.
template <class V, class From>
void store(From lanes, Index entries, [[maybe_unused]] Index count, Scalar<V>* sets) {
  if constexpr (kWidth<V> > 1) {
    transpose_out(lanes, entries, count, sets);
  } else {
    std::copy_n(lanes, entries, sets);
  }
}

// Likewise for one number of each set.
template <class V>
void store_one(V lanes, Index count, Scalar<V>* sets) {
  store<V>(&lanes, 1, count, sets);
}

}  // namespace jaxsimplex::JAXSIMPLEX_ISA
