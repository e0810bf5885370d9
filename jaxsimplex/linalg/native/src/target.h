// What differs between the builds of these headers: for a CPU, or by NVRTC for a CUDA device.
#pragma once

// For a lambda whose captured sums would otherwise be kept in memory.
#define JAXSIMPLEX_IN_PLACE __attribute__((always_inline))

#if defined(JAXSIMPLEX_CUDA)
#include "../cuda/target.h"
#else

#include <algorithm>
#include <cassert>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <limits>
#include <type_traits>
#include <utility>

#define JAXSIMPLEX_INLINE [[gnu::always_inline]] inline
// For a function that is seldom called, or called from many places.
#define JAXSIMPLEX_APART [[gnu::noinline]]
// For a large function, and for a lambda that calls one. A CUDA build inlines all of these or none.
#define JAXSIMPLEX_STAGE
#define JAXSIMPLEX_WITH_STAGES
#define JAXSIMPLEX_REQUIRE(condition) assert(condition)

// Before a loop around loops whose lengths depend on its counter. GCC would leave it as a loop even
// where all the sizes are fixed. Where they are not, this has no effect.
#if defined(__clang__)
#define JAXSIMPLEX_UNROLL
#else
#define JAXSIMPLEX_UNROLL _Pragma("GCC unroll 16")
#endif

namespace jaxsimplex {

using Index = std::ptrdiff_t;

// Points into scratch memory. On a CUDA device its neighbouring entries need not be adjacent.
template <class V>
using Pointer = V*;

constexpr bool kOnCuda = false;
// Whether a set that is not easy is only marked as pending, for another build to solve.
constexpr bool kEasyOnly = false;
// Whether the build has the paths that save passes over a larger set's memory, and can find bounds.
constexpr bool kSavesPasses = true, kHasBounds = true;

// The larger of p and n in a build for one shape, and otherwise 0.
constexpr Index kLongestSide = 0;

constexpr std::size_t kCacheLineBytes = 64;

// Where scratch arrays of V start, and the bytes from one entry to the next.
constexpr std::size_t kScratchAlignment = kCacheLineBytes;
template <class V>
constexpr std::size_t kEntryBytes = sizeof(V);

}  // namespace jaxsimplex

#endif
