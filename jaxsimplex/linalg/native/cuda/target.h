// The names of src/target.h on a CUDA device, where each thread has one set. compiler.py defines
// the macros that are used here, with JAXSIMPLEX_NUMBER as float or double.
#pragma once

#include "standard.h"

#define JAXSIMPLEX_ISA cuda
#define JAXSIMPLEX_INLINE __attribute__((always_inline)) inline
#define JAXSIMPLEX_UNROLL
// The launch then fails, which is better than writing to another thread's memory.
#define JAXSIMPLEX_REQUIRE(condition) ((condition) ? void() : __trap())

// A set stays in registers only if everything is inlined. Elsewhere that would only make compiling
// take many times as long.
#if JAXSIMPLEX_IN_REGISTERS
#define JAXSIMPLEX_STAGE JAXSIMPLEX_INLINE
#define JAXSIMPLEX_WITH_STAGES __attribute__((always_inline))
#else
#define JAXSIMPLEX_STAGE __attribute__((noinline))
#define JAXSIMPLEX_WITH_STAGES
#endif
#define JAXSIMPLEX_APART JAXSIMPLEX_STAGE

// Every loop over its entries must then be written out too. The headers therefore use `while` for
// the loops that end when the numbers say so.
#if JAXSIMPLEX_IN_REGISTERS && defined(__CUDACC_RTC__)
#define for _Pragma("unroll") for
#endif

namespace jaxsimplex {

// Wider integers take two registers. The handler refuses an array that this cannot index.
using Index = int;
using Number = JAXSIMPLEX_NUMBER;

constexpr bool kOnCuda = true, kEasyOnly = JAXSIMPLEX_EASY_ONLY;
constexpr bool kSavesPasses = kEasyOnly && !JAXSIMPLEX_IN_REGISTERS,
               kHasBounds = JAXSIMPLEX_BOUNDED;
constexpr Index kLongestSide = JAXSIMPLEX_LONGEST_SIDE;
// The threads that run in step.
constexpr int kWarp = 32;

#if JAXSIMPLEX_IN_REGISTERS

template <class V>
using Pointer = V*;

constexpr std::size_t kScratchAlignment = sizeof(Number);
template <class V>
constexpr std::size_t kEntryBytes = sizeof(V);

#else

// Scratch memory is made of rows with one number for each thread of a warp, so that they read and
// write one cache line together. Whatever a thread stores, it keeps to its own place in each row.
constexpr std::size_t kScratchAlignment = kWarp * sizeof(Number);
template <class V>
constexpr std::size_t kEntryBytes = kScratchAlignment;

template <class V>
class Pointer;

// A writable pointer derives from this one, so that a template deduces V from either.
template <class V>
class Pointer<const V> {
  static_assert(sizeof(V) <= sizeof(Number));

 public:
  Pointer(decltype(nullptr) = nullptr) {}
  explicit Pointer(const V* first) : first_(const_cast<V*>(first)) {}

  explicit operator bool() const { return first_; }
  const V& operator[](Index i) const { return *entry(i); }
  Pointer operator+(Index i) const { return Pointer(entry(i)); }

 protected:
  V* entry(Index i) const {
    return first_ + static_cast<std::int64_t>(i) * static_cast<Index>(kEntryBytes<V> / sizeof(V));
  }

 private:
  V* first_ = nullptr;
};

template <class V>
class Pointer : public Pointer<const V> {
 public:
  using Pointer<const V>::Pointer;

  V& operator[](Index i) const { return *this->entry(i); }
  Pointer operator+(Index i) const { return Pointer(this->entry(i)); }
  Pointer operator-(Index i) const { return *this + -i; }
};

#endif

}  // namespace jaxsimplex
