// A team of threads for one set. Its leader runs the algorithms, and hands the loops that they
// `share` to a warp of helpers. src/sharing.h has the same names for a thread that works alone.
#pragma once

#include "launch.h"

namespace jaxsimplex::cuda {

constexpr Index kSharers = kWarp;
constexpr std::size_t kMostJobBytes = 256, kMostResultBytes = 3 * sizeof(Number);

// Only the leader writes a job, and only while the helpers wait.
struct Board {
  // Null tells the helpers to stop.
  void (*run)();
  alignas(8) std::byte job[kMostJobBytes];
  alignas(8) std::byte results[kSharers * kMostResultBytes];
};
__shared__ Board board;

// A block's first warp has only the leader in it, and its second warp has the helpers.
inline bool leads() { return threadIdx.x == 0; }
inline bool helps() { return threadIdx.x >= kWarp; }
static_assert(kThreadsInATeam == kWarp + kSharers);

// Unlike `__syncthreads`, this lets the threads wait at different places in the program.
inline void meet() { __barrier_sync(0); }

inline void help() {
  while (meet(), board.run) board.run(), meet();
}

inline void dismiss_helpers() { board.run = nullptr, meet(); }

template <class Job>
void run_job() {
  __builtin_assume(threadIdx.x >= kWarp);  // so that the job shares no loop of its own
  const Job job = *reinterpret_cast<const Job*>(board.job);
  job(static_cast<Index>(threadIdx.x) - kWarp);
}

// Each helper calls `job` with its own number.
template <class Job>
JAXSIMPLEX_INLINE void hand_out(const Job& job) {
  static_assert(sizeof job <= kMostJobBytes);
  new (board.job) Job(job);
  board.run = run_job<Job>;
  meet(), meet();
}

template <class Use>
JAXSIMPLEX_INLINE void share(Index first, Index last, Use use) {
  if (first >= last) return;
  hand_out([=](Index helper) {
    for (Index i = first + helper; i < last; i += kSharers) use(i);
  });
}

template <class Result, class Add, class Join>
JAXSIMPLEX_INLINE Result gathered(Index first, Index last, Add add, Join join) {
  static_assert(sizeof(Result) <= kMostResultBytes);
  hand_out([=](Index helper) {
    Result own{};
    for (Index i = first + helper; i < last; i += kSharers) add(own, i);
    reinterpret_cast<Result*>(board.results)[helper] = own;
  });
  Result whole{};
#pragma unroll 8
  for (Index helper = 0; helper < kSharers; ++helper) {
    whole = join(whole, reinterpret_cast<const Result*>(board.results)[helper]);
  }
  return whole;
}

// Handing out a loop takes as long as this many of its light steps.
constexpr Index kLeastShared = 32;

inline bool is_worth_sharing(Index steps) { return steps >= kLeastShared && leads(); }

// A thread reads four entries before it writes one, since it would otherwise wait for each in turn.
template <class Into, class Entry>
JAXSIMPLEX_INLINE void update_in_fours(Into x, Index stride, Index first, Index last, Index step,
                                       const Entry& entry) {
  const auto set_four = [&](Index a, Index b, Index c, Index d) JAXSIMPLEX_IN_PLACE {
    const auto at_a = entry(a), at_b = entry(b), at_c = entry(c), at_d = entry(d);
    x[a * stride] = at_a, x[b * stride] = at_b, x[c * stride] = at_c, x[d * stride] = at_d;
  };
  Index i = first;
  for (; i + 3 * step < last; i += 4 * step) set_four(i, i + step, i + 2 * step, i + 3 * step);
  if (i < last)
    set_four(i, i, i + step < last ? i + step : i, i + 2 * step < last ? i + 2 * step : i);
}

template <class Into, class Entry>
JAXSIMPLEX_INLINE void update(Into x, Index stride, Index first, Index last, Entry entry) {
  if (!is_worth_sharing(last - first)) return update_in_fours(x, stride, first, last, 1, entry);
  hand_out(
      [=](Index helper) { update_in_fours(x, stride, first + helper, last, kSharers, entry); });
}

}  // namespace jaxsimplex::cuda
