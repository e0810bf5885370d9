// `Pointer` of src/target.h on a CUDA device, for each kind of scratch memory.
#pragma once

namespace jaxsimplex {

// A thread that works alone in XLA's memory shares rows with its warp, one number for each thread,
// so that they read and write one cache line together. Whatever it stores, it keeps to its own
// place.
constexpr bool kInRows = !JAXSIMPLEX_IN_REGISTERS && !kInTeams;
constexpr std::size_t kScratchAlignment = (kInRows ? kWarp : 1) * sizeof(Number);
template <class V>
constexpr std::size_t kEntryBytes = kInRows ? kScratchAlignment : sizeof(V);

#if JAXSIMPLEX_IN_REGISTERS

template <class V>
using Pointer = V*;

#else

#if JAXSIMPLEX_IN_FAST_MEMORY

// The GPU's "shared memory". A place in it takes one register and few instructions.
extern __shared__ __align__(8) std::byte fast_memory[];
using Place = unsigned;
inline Place place_of(const void* entry) { return __cvta_generic_to_shared(entry); }
inline Place moved(Place place, Index entries, Index bytes) { return place + entries * bytes; }
inline void* memory_at(Place place) { return __cvta_shared_to_generic(place); }

#else

using Place = std::byte*;
inline Place place_of(const void* entry) { return static_cast<Place>(const_cast<void*>(entry)); }
inline Place moved(Place place, Index entries, Index bytes) {
  return place + static_cast<std::int64_t>(entries) * bytes;
}
inline void* memory_at(Place place) { return place; }

#endif

template <class V>
class Pointer;

// A writable pointer derives from this one, so that a template deduces V from either.
template <class V>
class Pointer<const V> {
  static_assert(sizeof(V) <= sizeof(Number));

 public:
  Pointer(decltype(nullptr) = nullptr) {}
  explicit Pointer(const V* first) : first_(place_of(first)) {}

  explicit operator bool() const { return first_; }
  const V& operator[](Index i) const { return entry(i); }
  Pointer operator+(Index i) const { return advanced(*this, i); }

 protected:
  V& entry(Index i) const { return *static_cast<V*>(memory_at(moved(first_, i, kEntryBytes<V>))); }

  template <class Own>
  static Own advanced(Own own, Index i) {
    own.first_ = moved(own.first_, i, kEntryBytes<V>);
    return own;
  }

 private:
  Place first_{};
};

template <class V>
class Pointer : public Pointer<const V> {
 public:
  using Pointer<const V>::Pointer;

  V& operator[](Index i) const { return this->entry(i); }
  Pointer operator+(Index i) const { return this->advanced(*this, i); }
  Pointer operator-(Index i) const { return *this + -i; }
};

#endif

}  // namespace jaxsimplex
