// The kernel on a CUDA device: each thread takes one set at a time through the headers in src/.
//
// Besides the names in target.h, compiler.py defines:
// - JAXSIMPLEX_SOLVE, JAXSIMPLEX_FIELDS, JAXSIMPLEX_REGRESS or JAXSIMPLEX_EXTREMES;
// - JAXSIMPLEX_FORMAT, the first members of `Settings`;
// - JAXSIMPLEX_FIXED, a call of `fix` for each member of `work` that this build is made for.
#include "launch.h"
#if defined(JAXSIMPLEX_REGRESS)
#include "../src/regression.h"
#else
#include "../src/block.h"
#endif

namespace jaxsimplex::cuda {

static_assert(kThreadsInABlock == kWarp);

constexpr Settings kFormat{false, JAXSIMPLEX_FORMAT, false, 0, 0, 0, 0};

template <bool kSplits>
auto arithmetic(const Settings& settings) {
  if constexpr (kFormat.emulated<Number>()) {
    return Emulated<Number, kSplits>(settings);
  } else {
    return Hardware{};
  }
}

#if defined(JAXSIMPLEX_REGRESS)

using Work = Regression<Number>;

inline bool is_pending(const Work& task, Index set) {
  return task.summary[set * kSummary] == static_cast<Number>(kPending);
}

JAXSIMPLEX_INLINE void run(const Work& task, Index set, Arena arena) {
  regress_block<Number>(arithmetic<false>(task.settings), task, set, 1, arena);
}

#elif defined(JAXSIMPLEX_EXTREMES)

using Work = Spectra<Number>;

inline bool is_pending(const Work&, Index) { return false; }

JAXSIMPLEX_INLINE void run(const Work& task, Index set, Arena arena) {
  find_extremes<Number>(task, set, set + 1, arena);
}

#else

using Work = Task<Number>;

inline bool is_pending(const Work& task, Index set) {
  bool pending = false;
  for (Index f = 0; f < task.fields; ++f) pending |= task.status[set * task.fields + f] == kPending;
  return pending;
}

JAXSIMPLEX_INLINE void run(const Work& task, Index set, Arena arena) {
#if defined(JAXSIMPLEX_FIELDS)
  solve_fields<Number>(task, set, set + 1, arena);
#else
  const auto fl = arithmetic<can_split<Number>(kFormat)>(task.settings);
  solve_sets<Number>(fl, task, task.p, task.n, set, set + 1, arena);
#endif
}

#endif

// Lets the compiler use a member's value.
template <class T>
JAXSIMPLEX_INLINE void fix(T& member, Count value) {
  JAXSIMPLEX_REQUIRE(member == static_cast<T>(value));
  member = static_cast<T>(value);
}

// Likewise for a batch's entries. XLA aligns its arrays, so a thread can read 16 bytes at a time.
JAXSIMPLEX_INLINE void fix(Batch<Number>& batch, Count entries) {
  fix(batch.entries, entries);
  batch.data = static_cast<const Number*>(__builtin_assume_aligned(batch.data, 16));
}

extern "C" __global__ void __launch_bounds__(kThreadsInABlock)
    jaxsimplex_kernel(const Launch<Work> launch) {
  JAXSIMPLEX_REQUIRE(launch.size == sizeof launch);
  Count set = Count{blockIdx.x} * kWarp + threadIdx.x;
  while (set < launch.work.sets) {
    Work work = launch.work;
    JAXSIMPLEX_FIXED;
#if JAXSIMPLEX_IN_REGISTERS
    Number own[JAXSIMPLEX_IN_REGISTERS];
    const Arena arena(reinterpret_cast<std::byte*>(own), sizeof own);
#else
    const Count bytes = launch.entries * kScratchAlignment;
    const Arena arena(launch.scratch + blockIdx.x * bytes + threadIdx.x * sizeof(Number), bytes);
#endif
    if (kEasyOnly || !launch.only_pending || is_pending(work, set)) run(work, set, arena);
    set += Count{gridDim.x} * kWarp;
  }
}

}  // namespace jaxsimplex::cuda
