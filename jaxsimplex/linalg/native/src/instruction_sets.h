// The builds of the kernel that this CPU can run.
#pragma once

#include <stdexcept>
#include <string>
#include <string_view>
#include <vector>

#include "tape.h"
#include "task.h"

namespace jaxsimplex {

struct InstructionSet {
  const char* name;
  Kernels kernels;
  Players players;
};

// The best comes first.
inline std::vector<InstructionSet> instruction_sets() {
  std::vector<InstructionSet> found;
#if defined(JAXSIMPLEX_X86_BUILDS)
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw")) {
      found.push_back({"avx512", avx512::kernels(), avx512::players()});
    }
    found.push_back({"avx2", avx2::kernels(), avx2::players()});
  }
#endif
  found.push_back({"baseline", baseline::kernels(), baseline::players()});
  return found;
}

// The one of this name, or the best if the name is empty.
inline InstructionSet instruction_set(std::string_view wanted) {
  for (const InstructionSet& set : instruction_sets()) {
    if (wanted == set.name || wanted.empty()) return set;
  }
  throw std::invalid_argument("this CPU cannot run " + std::string(wanted));
}

}  // namespace jaxsimplex
