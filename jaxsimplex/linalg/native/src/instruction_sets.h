// The builds of the kernel that this CPU can run.
#pragma once

#include <vector>

#include "task.h"

namespace jaxsimplex {

struct InstructionSet {
  const char* name;
  Kernels kernels;
};

// The best comes first.
inline std::vector<InstructionSet> instruction_sets() {
  std::vector<InstructionSet> found;
#if defined(JAXSIMPLEX_X86_BUILDS)
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw")) {
      found.push_back({"avx512", avx512::kernels()});
    }
    found.push_back({"avx2", avx2::kernels()});
  }
#endif
  found.push_back({"baseline", baseline::kernels()});
  return found;
}

}  // namespace jaxsimplex
