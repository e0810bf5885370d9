// One build of the CUDA kernel, compiled for this CPU, whose threads run one after another.
#include <math.h>
#include <string.h>
#include <xmmintrin.h>

#include <new>

namespace {

struct Trap {};
[[noreturn]] void __trap() { throw Trap{}; }

thread_local struct {
  unsigned x;
} blockIdx, threadIdx, gridDim;

int atomicAdd(int* place, int more) { return (*place += more) - more; }
[[maybe_unused]] void __barrier_sync(int);

// On a GPU too, no array starts at the place 0.
thread_local char* before_fast_memory;
[[maybe_unused]] size_t __cvta_generic_to_shared(const void* entry) {
  return static_cast<const char*>(entry) - before_fast_memory;
}
[[maybe_unused]] void* __cvta_shared_to_generic(size_t place) { return before_fast_memory + place; }

}  // namespace

#define __global__
#define __launch_bounds__(threads, blocks)
#define __shared__ thread_local
#define __align__(bytes)
#define __builtin_assume(holds)
// `Program.source`.
#include "program.h"

#if JAXSIMPLEX_IN_FAST_MEMORY
alignas(8) thread_local jaxsimplex::std::byte jaxsimplex::fast_memory[227 << 10];
#endif

namespace jaxsimplex::cuda {
namespace {

// As a number this is NaN, so a thread that reads what it did not write gives itself away.
constexpr unsigned char kUnwritten = 0xFF;

#if JAXSIMPLEX_IN_TEAMS

thread_local char* leaders_stack;
thread_local bool handed_out;

// Helpers cannot see the leader's stack, so it is wiped while they work. They go backwards, which
// spoils a loop whose steps depend on each other.
[[gnu::noinline]] void run_helpers() {
  static thread_local char saved[1 << 16];
  char* lowest = static_cast<char*>(__builtin_frame_address(0)) + 2 * sizeof(void*);
  memcpy(saved, lowest, leaders_stack - lowest), memset(lowest, kUnwritten, leaders_stack - lowest);
  for (threadIdx.x = kThreadsInATeam - 1; threadIdx.x >= kWarp; --threadIdx.x) board.run();
  memcpy(lowest, saved, leaders_stack - lowest), threadIdx.x = 0;
}

void meet_helpers() {
  if (!leads()) __builtin_trap();  // on a GPU a helper that shares a loop would hang
  if (board.run && (handed_out = !handed_out)) run_helpers();
}

[[gnu::noinline]] void run_block(const Launch<Work>& launch) {
  const Count bytes = launch.entries * sizeof(Number);
#if JAXSIMPLEX_IN_FAST_MEMORY
  before_fast_memory = static_cast<char*>(memset(fast_memory, kUnwritten, bytes)) - 1024;
#else
  memset(launch.scratch + blockIdx.x * bytes, kUnwritten, bytes);
#endif
  leaders_stack = static_cast<char*>(__builtin_frame_address(0));
  threadIdx.x = 0, handed_out = false;
  jaxsimplex_kernel(launch);
}

#else

void meet_helpers() {}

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

#endif

}  // namespace

// Returns false if a thread trapped.
extern "C" bool run_grid(unsigned blocks, unsigned threads, unsigned shared_bytes,
                         const void* argument) {
  // A GPU flushes subnormal numbers in float32, and never in float64.
  constexpr unsigned kFlush = 0x8040;
  const unsigned mode = _mm_getcsr();
  _mm_setcsr(sizeof(Number) == 4 ? mode | kFlush : mode & ~kFlush);
  bool finished = threads == (kInTeams ? kThreadsInATeam : kWarp);
  const auto& launch = *static_cast<const Launch<Work>*>(argument);
  finished &= shared_bytes == JAXSIMPLEX_IN_FAST_MEMORY * launch.entries * sizeof(Number);
  try {
    // Backwards, so that a block which writes past its sets spoils results that are final.
    for (blockIdx.x = gridDim.x = blocks; finished && blockIdx.x-- > 0;) {
      run_block(launch);
    }
  } catch (const Trap&) {
    finished = false;
  }
  _mm_setcsr(mode);
  return finished;
}

}  // namespace jaxsimplex::cuda

namespace {
void __barrier_sync(int) { jaxsimplex::cuda::meet_helpers(); }
}  // namespace
