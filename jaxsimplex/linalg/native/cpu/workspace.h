// What a thread needs while it runs the kernel: its arithmetic's mode, and scratch memory.
#pragma once

#include <new>

#include "../src/matrix.h"
#include "kernels.h"

#if defined(__SSE__)
#include <xmmintrin.h>
#endif

namespace jaxsimplex::JAXSIMPLEX_ISA {

// Flushes subnormals, as XLA does, whichever thread this runs on. They are also very slow.
class FlushSubnormals {
 public:
  FlushSubnormals(const FlushSubnormals&) = delete;
#if defined(__SSE__)
  FlushSubnormals() : saved_(_mm_getcsr()) { _mm_setcsr(saved_ | kFlushResults | kFlushInputs); }
  ~FlushSubnormals() { _mm_setcsr(saved_); }

 private:
  static constexpr unsigned kFlushResults = 0x8000, kFlushInputs = 0x40;
  unsigned saved_;
#elif defined(__aarch64__)
  FlushSubnormals() {
    asm volatile("mrs %0, fpcr" : "=r"(saved_));
    asm volatile("msr fpcr, %0" : : "r"(saved_ | kFlush) : "memory");
  }
  ~FlushSubnormals() { asm volatile("msr fpcr, %0" : : "r"(saved_) : "memory"); }

 private:
  static constexpr std::uint64_t kFlush = 1 << 24;
  std::uint64_t saved_;
#else
#error "The kernel is for x86-64 and AArch64."
#endif
};

// For a block of sets in the lanes of V.
template <class V>
class Workspace {
 public:
  // A hard set is solved alone on top of its block, and sets that were put off are copied first.
  Workspace(Index p, Index n, Index fields = 0)
      : bytes_(scratch_entries(p, n, fields, false) * (sizeof(V) * 5 / 4 + sizeof(Scalar<V>)) +
               kMostArrays * kScratchAlignment),
        memory_(static_cast<std::byte*>(::operator new(bytes_, kAlignment))) {}
  Workspace(const Workspace&) = delete;
  ~Workspace() { ::operator delete(memory_, kAlignment); }

  Arena arena() const { return {memory_ + kMargin, bytes_ - kMargin}; }

 private:
  // For the strips that start before the first array.
  static constexpr std::size_t kMargin = kScratchAlignment;
  // Each array may leave a cache line partly unused.
  static constexpr std::size_t kMostArrays = 96;
  static constexpr std::align_val_t kAlignment{kScratchAlignment};
  const FlushSubnormals flush_;
  std::size_t bytes_;
  std::byte* memory_;
};

// Calls `work(V{})`, where V has a set in each lane unless the sets are too large for that.
template <class T, class Work>
void in_lanes_if_small(Index entries, Work work) {
  entries > kMostEntriesInLanes ? work(T{}) : work(Lanes<T>{});
}

}  // namespace jaxsimplex::JAXSIMPLEX_ISA
