// The builds of the kernel that this CPU can run.
#pragma once

#include <stdexcept>
#include <string>
#include <string_view>
#include <vector>

#include "kernels.h"
#include "processor.h"

namespace jaxsimplex {

struct InstructionSet {
  const char* name;
  Kernels kernels;
};

// The best comes first.
inline std::vector<InstructionSet> instruction_sets() {
  std::vector<InstructionSet> found;
#if defined(JAXSIMPLEX_HAS_avx512)
  if (runs_avx512()) found.push_back({"avx512", avx512::kernels()});
#endif
#if defined(JAXSIMPLEX_HAS_avx2)
  if (runs_avx2()) found.push_back({"avx2", avx2::kernels()});
#endif
#if defined(JAXSIMPLEX_HAS_baseline)
  found.push_back({"baseline", baseline::kernels()});
#endif
  return found;
}

// The one of this name, or the best if the name is empty.
inline InstructionSet instruction_set(std::string_view wanted) {
  for (const InstructionSet& set : instruction_sets()) {
    if (wanted == set.name || wanted.empty()) return set;
  }
  throw std::invalid_argument("jaxsimplex has no kernel for this CPU named " + std::string(wanted));
}

}  // namespace jaxsimplex
