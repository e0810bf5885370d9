// The one argument of a CUDA kernel.
#pragma once

#include "../src/task.h"

namespace jaxsimplex {

// Each block is one warp.
constexpr int kThreadsInABlock = 32;

template <class Work>
struct Launch {
  // By which the kernel knows that the handler was built from the same headers.
  Count size = sizeof(Launch);
  Work work;
  // With this many entries for each thread.
  std::byte* scratch;
  Count entries;
  // Whether an earlier kernel has solved all sets but those that it marked.
  bool only_pending;
};

}  // namespace jaxsimplex
