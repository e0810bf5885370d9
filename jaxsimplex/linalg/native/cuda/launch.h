// The one argument of a CUDA kernel.
#pragma once

#include "../src/task.h"

namespace jaxsimplex {

// A block is one warp with a set for each thread, or a team with one set.
constexpr int kSetsInAWarp = 32, kThreadsInATeam = 64;

template <class Work>
struct Launch {
  // By which the kernel knows that the handler was built from the same headers.
  Count size = sizeof(Launch);
  Work work;
  // With this many entries for each thread or team.
  std::byte* scratch;
  Count entries;
  // How many sets the easy kernel has left, and then their numbers in any order.
  std::int32_t* pending;
  // Whether it has run, so that only those sets remain.
  bool only_pending;
};

}  // namespace jaxsimplex
