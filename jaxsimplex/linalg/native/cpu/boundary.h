// Sharing a call's sets out over XLA's threads.
#pragma once

#include <atomic>
#include <functional>
#include <memory>

#if defined(__linux__)
#include <sys/mman.h>
#endif

#include "../arguments.h"

namespace jaxsimplex {

// Roughly the operations in a piece of work: enough to outweigh waking a thread.
constexpr Index kWorkInAPiece = 1 << 18;

// For a result that may be large. XLA's memory is often fresh, and mapping it a small page at a
// time can take longer than filling it. NumPy gives its own large arrays the same advice.
inline void advise_huge_pages([[maybe_unused]] const Array& array) {
#if defined(MADV_HUGEPAGE)
  constexpr std::size_t kHugePage = 1 << 21;
  void* start = array.untyped_data();
  std::size_t bytes = array.size_bytes();
  if (std::align(kHugePage, kHugePage, start, bytes)) {
    madvise(start, bytes - bytes % kHugePage, MADV_HUGEPAGE);
  }
#endif
}

// Pieces are claimed in turn by the caller and by the pool. Nobody waits, since a handler that
// blocks on the pool from inside it can deadlock.
struct Job {
  using Run = std::function<void(Index, Index)>;

  Job(Run given, Index count, Index each)
      : run(std::move(given)),
        sets(count),
        piece(each),
        pieces((sets + piece - 1) / piece),
        done(pieces) {}

  // The result is reported by whichever piece ends last, so nothing is written after a failure.
  void work() noexcept {
    for (Index index; (index = next++) < pieces;) {
      try {
        run(index * piece, std::min(sets, (index + 1) * piece));
        done.CountDown();
      } catch (const std::bad_alloc&) {
        done.CountDown(out_of_memory());
      }
    }
  }

  const Run run;
  const Index sets, piece, pieces;
  std::atomic<Index> next{0};
  ffi::CountDownPromise done;
};

inline ffi::Future finished(ffi::Error error) {
  ffi::CountDownPromise promise(1);
  ffi::Future future(promise);
  promise.CountDown(error);
  return future;
}

template <class Pool>
ffi::Future spread(Pool& pool, Index sets, Index piece, Job::Run run) {
  if (sets == 0) return finished(ffi::Error::Success());
  const auto job = std::make_shared<Job>(std::move(run), sets, piece);
  ffi::Future future(job->done);
  const Index workers = job->pieces > 1 ? std::min<Index>(pool.num_threads(), job->pieces) : 1;
  try {
    for (Index helper = 1; helper < workers; ++helper) pool.Schedule([job] { job->work(); });
  } catch (...) {
    // A helper may already be writing, so the job goes on with the threads that it has.
  }
  job->work();
  return future;
}

}  // namespace jaxsimplex
