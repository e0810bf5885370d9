// Compiling some work again for each of a few small sizes, with its loops written out. Counting and
// addressing would otherwise take more instructions than the arithmetic.
#pragma once

#include "matrix.h"

namespace jaxsimplex::JAXSIMPLEX_ISA {

// Fixed sizes are half of the time to compile, which the build for x86 without AVX2 is spared.
#if defined(JAXSIMPLEX_X86_BUILDS) && !defined(__AVX2__)
constexpr bool kFixesSizes = false;
#else
constexpr bool kFixesSizes = true;
#endif

template <Index Size, class Work>
[[gnu::flatten, gnu::noinline]] auto at_size(Work work) {
  return work(Size);
}

// `work(size)`, for a block of sets in the lanes of V.
template <class V, class Work>
auto with_fixed_size(Index size, Work work) {
  if constexpr (kFixesSizes && kWidth<V> > 1) {
    switch (size) {
      case 2:
        return at_size<2>(work);
      case 3:
        return at_size<3>(work);
      case 4:
        return at_size<4>(work);
      case 8:
        return at_size<8>(work);
      case 16:
        return at_size<16>(work);
    }
  }
  return work(size);
}

}  // namespace jaxsimplex::JAXSIMPLEX_ISA
