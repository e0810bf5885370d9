// Loops whose steps may run in any order, or at once. On a CUDA device a large set has a team of
// threads to share them (cuda/team.h). Everywhere else they are plain loops.
//
// The helpers cannot see the caller's variables, so a step must capture by value. It may call
// `update`, `dot` and the like, but not `share` or `gathered`.
#pragma once

#include "task.h"

namespace jaxsimplex::JAXSIMPLEX_ISA {

// Calls `use(i)` from `first` up to `last`. NVRTC unrolls an inner loop before it knows limits that
// depend on an outer one, and would leave part of a long one as a loop.
template <class Use>
JAXSIMPLEX_INLINE void along_a_side(Index first, Index last, Use use) {
  for (Index i = first; i < (kLongestSide > 0 ? kLongestSide : last); ++i) {
    if (i < last) use(i);
  }
}

}  // namespace jaxsimplex::JAXSIMPLEX_ISA

#if JAXSIMPLEX_IN_TEAMS
#include "../cuda/team.h"
#else

namespace jaxsimplex::JAXSIMPLEX_ISA {

// The threads that take part in a loop.
constexpr Index kSharers = 1;

// Calls `use(i)` from `first` up to `last`.
template <class Use>
JAXSIMPLEX_INLINE void share(Index first, Index last, Use use) {
  for (Index i = first; i < last; ++i) use(i);
}

// Likewise with `add(result, i)`. A team makes several results, each from zero, and joins them.
template <class Result, class Add, class Join>
JAXSIMPLEX_INLINE Result gathered(Index first, Index last, Add add, Join) {
  Result whole{};
  for (Index i = first; i < last; ++i) add(whole, i);
  return whole;
}

// Whether to share a loop whose steps each take only a few operations.
constexpr bool is_worth_sharing(Index) { return false; }

// Sets x[i·stride] to `entry(i)`, which may read that entry of x but no other.
template <class Into, class Entry>
JAXSIMPLEX_INLINE void update(Into x, Index stride, Index first, Index last, Entry entry) {
  along_a_side(first, last, [&](Index i) { x[i * stride] = entry(i); });
}

}  // namespace jaxsimplex::JAXSIMPLEX_ISA

#endif
