// Moving sets, which lie back to back in memory, into the lanes of vectors and out again.
//
// A shuffle across a vector's 16-byte parts is slow, so each part is read or written by itself, and
// only the numbers within the parts are shuffled.
#pragma once

#include "../src/matrix.h"

namespace jaxsimplex::JAXSIMPLEX_ISA {

constexpr std::size_t kPartBytes = 16;
template <class V>
constexpr Index kPart = std::min(kPartBytes, sizeof(V)) / sizeof(Scalar<V>);

// Within each part, the lanes of a and b in turn, from lane `Start` on.
template <Index Start, class V, Index... Lane>
[[gnu::always_inline]] inline V interleaved(V a, V b, std::integer_sequence<Index, Lane...>) {
  constexpr Index kSize = kPart<V>;
#if defined(__clang__)
  return __builtin_shufflevector(
      a, b, Lane % 2 * kWidth<V> + Lane / kSize * kSize + Start + Lane % kSize / 2 ...);
#else
  return __builtin_shuffle(
      a, b, Bits<V>{Lane % 2 * kWidth<V> + Lane / kSize * kSize + Start + Lane % kSize / 2 ...});
#endif
}

template <class V>
[[gnu::always_inline]] inline void transpose_parts(V (&tile)[kPart<V>]) {
  constexpr Index kHalf = kPart<V> / 2;
  if constexpr (kHalf > 0) {
    constexpr std::make_integer_sequence<Index, kWidth<V>> lanes;
    for (Index round = 0; round < kHalf; ++round) {  // which is log₂ of the lanes in a part
      V next[kPart<V>];
      for (Index i = 0; i < kHalf; ++i) {
        next[2 * i] = interleaved<0>(tile[i], tile[i + kHalf], lanes);
        next[2 * i + 1] = interleaved<kHalf>(tile[i], tile[i + kHalf], lanes);
      }
      for (Index i = 0; i < kPart<V>; ++i) tile[i] = next[i];
    }
  }
}

template <class V>
[[gnu::always_inline]] inline void sums_of_lanes(const V (&x)[4], Scalar<V> (&sums)[4]) {
  constexpr Index kSize = kPart<V>;
  using Part = typename VectorOf<Scalar<V>, kPartBytes>::type;
  for (Index first = 0; first < 4; first += kSize) {
    V tile[kSize];
    for (Index i = 0; i < kSize; ++i) tile[i] = x[first + i];
    transpose_parts(tile);
    const V joined =
        kSize == 2 ? tile[0] + tile[1] : (tile[0] + tile[1]) + (tile[kSize - 2] + tile[kSize - 1]);
    const Part sum = folded<Part>(joined);
    for (Index i = 0; i < kSize; ++i) sums[first + i] = sum[i];
  }
}

// A vector whose parts lie `apart` numbers from each other.
template <class V, Index... Part>
[[gnu::always_inline]] inline V read_parts(const Scalar<V>* from, [[maybe_unused]] Index apart,
                                           std::integer_sequence<Index, Part...>) {
  if constexpr (sizeof...(Part) == 1) {
    return read_unaligned<V>(from);
  } else {
    using Parts = typename VectorOf<__int128, sizeof(V)>::type;
    return bit_cast<V>(Parts{read_unaligned<__int128>(from + Part * apart)...});
  }
}

// A copy of the last sets of a batch, with room to read whole parts. Spare lanes repeat the last.
template <class V>
[[gnu::noinline]] const Scalar<V>* padded(const Batch<Scalar<V>>& batch, Index entries, Index first,
                                          Scalar<V>* copy) {
  for (Index i = 0; i < kWidth<V>; ++i) {
    std::copy_n(batch.of(std::min(first + i, batch.sets - 1)), entries, copy + i * entries);
  }
  std::fill_n(copy + kWidth<V> * entries, kPart<V>, Scalar<V>{});
  return copy;
}

// `for_each_entry` of src/transfer.h, for a batch that has several sets.
template <class V, class Use>
[[gnu::always_inline]] inline void transpose_in(V, const Batch<Scalar<V>>& batch, Index entries,
                                                Index first, Arena arena, Use use) {
  constexpr Index kSize = kPart<V>;
  constexpr std::make_integer_sequence<Index, kWidth<V> / kSize> parts;
  const Scalar<V>* start = batch.of(first);
  if ((first + kWidth<V>)*entries + (kSize - entries % kSize) % kSize > batch.sets * entries) {
    start = padded<V>(batch, entries, first, arena.take<Scalar<V>>(kWidth<V> * entries + kSize));
  }
  // The next block is fetched early. It may lie beyond the batch, where no pointer may point.
  std::uintptr_t next = reinterpret_cast<std::uintptr_t>(start) + entries * sizeof(V);
  const auto use_tile = [&](Index e, Index count) JAXSIMPLEX_IN_PLACE {
    V tile[kSize];
    for (Index i = 0; i < kSize; ++i)
      tile[i] = read_parts<V>(start + i * entries + e, kSize * entries, parts);
    for (std::size_t done = 0; done < sizeof tile; done += kCacheLineBytes) {
      __builtin_prefetch(reinterpret_cast<const void*>(next + done), 0, 2);
    }
    next += sizeof tile;
    transpose_parts(tile);
    for (Index i = 0; i < kSize; ++i) {
      if (i < count) use(e + i, tile[i]);
    }
  };
  Index e = 0;
  for (; e + kSize <= entries; e += kSize) use_tile(e, kSize);
  if (e < entries) use_tile(e, entries - e);
}

template <class V>
[[gnu::noinline]] void store_some(const V* lanes, Index entries, Index count, Scalar<V>* sets) {
  for (Index i = 0; i < count; ++i) {
    for (Index e = 0; e < entries; ++e) sets[i * entries + e] = lane(lanes[e], i);
  }
}

// `store` of src/transfer.h.
template <class V>
void transpose_out(const V* lanes, Index entries, Index count, Scalar<V>* sets) {
  constexpr Index kSize = kPart<V>;
  const auto store_tile = [&](Index e, auto size) {
    V tile[kSize];
    for (Index i = 0; i < kSize; ++i) tile[i] = lanes[e + i % size];
    transpose_parts(tile);
    for (Index i = 0; i < kWidth<V>; ++i) {
      const auto* part = reinterpret_cast<const Scalar<V>*>(&tile[i % kSize]) + i / kSize * kSize;
      std::memcpy(sets + i * entries + e, part, size * sizeof(Scalar<V>));
    }
  };
  if (count < kWidth<V>) return store_some(lanes, entries, count, sets);
  if (entries == 1) return void(std::memcpy(sets, lanes, sizeof(V)));
  // The last tile may overlap its neighbour.
  if (entries >= kSize) {
    for (Index e = 0; e < entries; e += kSize)
      store_tile(std::min(e, entries - kSize), Known<kSize>{});
  } else if constexpr (kSize > 2) {
    for (Index e = 0; e < entries; e += 2) store_tile(std::min(e, entries - 2), Known<2>{});
  }
}

}  // namespace jaxsimplex::JAXSIMPLEX_ISA
