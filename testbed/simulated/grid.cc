// One build of the CUDA kernel, compiled for this CPU, whose threads run one after another.
#include <math.h>
#include <string.h>
#include <xmmintrin.h>

namespace {

struct Trap {};
[[noreturn]] void __trap() { throw Trap{}; }

thread_local struct {
  unsigned x;
} blockIdx, threadIdx, gridDim;

}  // namespace

#define __global__
#define __launch_bounds__(threads)
// `Program.source`.
#include "program.h"

namespace jaxsimplex::cuda {
namespace {

// As a number this is NaN, so a thread that reads what it did not write gives itself away.
constexpr unsigned char kUnwritten = 0xFF;
// Checking every block's memory after each of its threads would take too long.
constexpr unsigned kCheckedBlocks = 2;

bool later_threads_are_untouched(const unsigned char* scratch, Count entries) {
  for (Count row = 0; row < entries; ++row) {
    for (auto i = (threadIdx.x + 1) * sizeof(Number); i < kWarp * sizeof(Number); ++i) {
      if (scratch[row * kWarp * sizeof(Number) + i] != kUnwritten) return false;
    }
  }
  return true;
}

void run_block(const Launch<Work>& launch) {
  const Count bytes = launch.entries * kWarp * sizeof(Number);
  auto* scratch = reinterpret_cast<unsigned char*>(launch.scratch) + blockIdx.x * bytes;
  memset(scratch, kUnwritten, bytes);
  for (threadIdx.x = 0; threadIdx.x < kWarp; ++threadIdx.x) {
    jaxsimplex_kernel(launch);
    JAXSIMPLEX_REQUIRE(blockIdx.x >= kCheckedBlocks ||
                       later_threads_are_untouched(scratch, launch.entries));
  }
}

}  // namespace

// Returns false if a thread trapped.
extern "C" bool run_grid(unsigned blocks, unsigned threads, const void* argument) {
  // A GPU flushes subnormal numbers in float32, and never in float64.
  constexpr unsigned kFlush = 0x8040;
  const unsigned mode = _mm_getcsr();
  _mm_setcsr(sizeof(Number) == 4 ? mode | kFlush : mode & ~kFlush);
  bool finished = threads == kWarp;
  try {
    // Backwards, so that a block which writes past its sets spoils results that are final.
    for (blockIdx.x = gridDim.x = blocks; finished && blockIdx.x-- > 0;) {
      run_block(*static_cast<const Launch<Work>*>(argument));
    }
  } catch (const Trap&) {
    finished = false;
  }
  _mm_setcsr(mode);
  return finished;
}

}  // namespace jaxsimplex::cuda
