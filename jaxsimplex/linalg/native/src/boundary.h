// The boundary with XLA: checks each call's arrays, and shares its sets out over XLA's threads.
#pragma once

#include <algorithm>
#include <atomic>
#include <functional>
#include <memory>
#include <new>
#include <stdexcept>
#include <string>
#include <string_view>
#include <utility>

#if defined(__linux__)
#include <sys/mman.h>
#endif

#include "task.h"
#include "xla/ffi/api/ffi.h"

namespace jaxsimplex {

namespace ffi = xla::ffi;
using Array = ffi::AnyBuffer;
using Result = ffi::Result<ffi::AnyBuffer>;

// Roughly the operations in a piece of work: enough to outweigh waking a thread.
constexpr Index kWorkInAPiece = 1 << 18;

template <class T>
constexpr ffi::DataType kType = std::is_same_v<T, float>    ? ffi::F32
                                : std::is_same_v<T, double> ? ffi::F64
                                : std::is_same_v<T, bool>   ? ffi::PRED
                                                            : ffi::S32;

inline void require(bool holds, std::string_view what) {
  if (!holds) throw std::invalid_argument("jaxsimplex's kernel needs " + std::string(what));
}

template <class T>
T* checked(const Array& array, std::initializer_list<Index> shape, const char* name) {
  const auto dimensions = array.dimensions();
  if (array.element_type() != kType<T>) require(false, std::string("another dtype for ") + name);
  if (!std::equal(shape.begin(), shape.end(), dimensions.begin(), dimensions.end())) {
    require(false, std::string("another shape for ") + name);
  }
  return static_cast<T*>(array.untyped_data());
}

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

template <class T>
T* large_result(const Array& array, std::initializer_list<Index> shape, const char* name) {
  T* data = checked<T>(array, shape, name);
  advise_huge_pages(array);
  return data;
}

// An array with one entry of the given shape for each set, or one for all.
template <class T, class... Sizes>
Batch<T> batch_of(const Array& array, Index sets, const char* name, Sizes... sizes) {
  const auto dimensions = array.dimensions();
  const Index own = dimensions.size() > 0 && dimensions[0] == 1 ? 1 : sets;
  return {checked<T>(array, {own, sizes...}, name), own, (Index{1} * ... * sizes)};
}

template <class T>
T attribute(const ffi::Dictionary& attributes, const char* name) {
  const auto found = attributes.get<T>(name);
  if (!found.has_value()) require(false, std::string("the attribute ") + name);
  return found.value();
}

// The message is short enough to be held without allocating.
inline ffi::Error out_of_memory() { return {ffi::ErrorCode::kResourceExhausted, "out of memory"}; }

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
      } catch (const std::out_of_range&) {
        done.CountDown(ffi::Error::InvalidArgument("a faulty tape"));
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

// Runs `body(T{})` in the dtype of `array`, and turns what it throws into XLA's errors.
template <class Body>
ffi::Future guarded(const Array& array, Body body) {
  try {
    return array.element_type() == ffi::F64 ? body(double{}) : body(float{});
  } catch (const std::invalid_argument& error) {
    return finished(ffi::Error::InvalidArgument(error.what()));
  } catch (const std::bad_alloc&) {
    return finished(out_of_memory());
  }
}

}  // namespace jaxsimplex
