// What this processor can run. The build asks too, to choose an instruction set.
#pragma once

namespace jaxsimplex {

#if defined(__x86_64__)
inline bool runs_avx2() { return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"); }

inline bool runs_avx512() {
  return runs_avx2() && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
         __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw");
}

inline const char* best_instruction_set() {
  return runs_avx512() ? "avx512" : runs_avx2() ? "avx2" : "baseline";
}
#endif

}  // namespace jaxsimplex
