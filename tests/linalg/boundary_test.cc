// A job reports its result only after its last piece, whatever fails: `make native-test`.
#include "boundary.h"

#include <chrono>
#include <cstdio>
#include <thread>
#include <vector>

namespace jaxsimplex {
namespace {

// Starts one thread, and throws when it is asked for another.
struct FailingPool {
  ~FailingPool() {
    if (thread.joinable()) thread.join();
  }
  std::int64_t num_threads() const { return 4; }

  template <class Work>
  void Schedule(Work work) {
    if (thread.joinable()) throw std::bad_alloc();
    thread = std::thread(work);
  }

  std::thread thread;
};

// `failing` is a piece that runs out of memory, or -1.
bool reports_last(Index failing) {
  constexpr Index kPieces = 8;
  std::atomic<Index> ended{0}, ended_at_report{-1};
  std::atomic<bool> failed{false};
  const auto caller = std::this_thread::get_id();
  {
    FailingPool pool;
    ffi::Future future = spread(pool, kPieces, 1, [&](Index first, Index) {
      const int milliseconds = std::this_thread::get_id() == caller ? 5 : 200;
      std::this_thread::sleep_for(std::chrono::milliseconds(milliseconds));
      ++ended;
      if (first == failing) throw std::bad_alloc();
    });
    future.OnReady([&](const auto& error) {
      failed = error.has_value();
      ended_at_report = ended.load();
    });
  }
  return ended_at_report == kPieces && failed == (failing >= 0);
}

}  // namespace
}  // namespace jaxsimplex

int main() {
  const bool passed = jaxsimplex::reports_last(-1) && jaxsimplex::reports_last(3);
  std::printf("boundary: %s\n", passed ? "done" : "reported too early, or the wrong result");
  return !passed;
}
