// Compiling some work again for each of a few small sizes, with its loops written out. Counting and
// addressing would otherwise take more instructions than the arithmetic.
#pragma once

#include "matrix.h"

namespace jaxsimplex::JAXSIMPLEX_ISA {

#if defined(JAXSIMPLEX_FIXED_SIZES)
template <Index Size, class Work>
[[gnu::flatten, gnu::noinline]] void at_size(Work work) {
  work(Size);
}
#endif

// Calls `work(size)` and returns true, if the build has fixed sizes and this is one.
template <class Work>
bool at_fixed_size([[maybe_unused]] Index size, [[maybe_unused]] Work work) {
#if defined(JAXSIMPLEX_FIXED_SIZES)
  switch (size) {
    case 2:
      return at_size<2>(work), true;
    case 3:
      return at_size<3>(work), true;
    case 4:
      return at_size<4>(work), true;
    case 8:
      return at_size<8>(work), true;
  }
#endif
  return false;
}

// Calls `work(size)`, for a block of sets in the lanes of V.
template <class V, class Work>
void fixed_if_possible(Index size, Work work) {
  if constexpr (kWidth<V> > 1) {
    if (at_fixed_size(size, work)) return;
  }
  work(size);
}

}  // namespace jaxsimplex::JAXSIMPLEX_ISA
