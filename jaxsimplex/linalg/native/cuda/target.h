// The names of src/target.h on a CUDA device, where each thread or each team has one set.
// compiler.py defines the macros that are used here, with JAXSIMPLEX_NUMBER as float or double.
#pragma once

#include "standard.h"

#define JAXSIMPLEX_ISA cuda
#define JAXSIMPLEX_INLINE __attribute__((always_inline)) inline
#define JAXSIMPLEX_UNROLL
// The launch then fails, which is better than writing to another thread's memory.
#define JAXSIMPLEX_REQUIRE(condition) ((condition) ? void() : __trap())

// A set stays in registers only if everything is inlined. So do a team's views of its arrays, if
// the stages are. More inlining would only make compiling take many times as long.
#if JAXSIMPLEX_IN_REGISTERS || JAXSIMPLEX_IN_TEAMS
#define JAXSIMPLEX_STAGE JAXSIMPLEX_INLINE
#define JAXSIMPLEX_WITH_STAGES __attribute__((always_inline))
#else
#define JAXSIMPLEX_STAGE __attribute__((noinline))
#define JAXSIMPLEX_WITH_STAGES
#endif
#if JAXSIMPLEX_IN_REGISTERS
#define JAXSIMPLEX_APART JAXSIMPLEX_INLINE
#else
#define JAXSIMPLEX_APART __attribute__((noinline))
#endif

// Every loop over its entries must then be written out too. The headers therefore use `while` for
// the loops that end when the numbers say so.
#if JAXSIMPLEX_IN_REGISTERS && defined(__CUDACC_RTC__)
#define for _Pragma("unroll") for
#endif

namespace jaxsimplex {

// Wider integers take two registers. The handler refuses an array that this cannot index.
using Index = int;
using Number = JAXSIMPLEX_NUMBER;

constexpr bool kOnCuda = true, kInTeams = JAXSIMPLEX_IN_TEAMS, kEasyOnly = JAXSIMPLEX_EASY_ONLY;
constexpr bool kSavesPasses = kEasyOnly && !JAXSIMPLEX_IN_REGISTERS && !kInTeams,
               kHasBounds = JAXSIMPLEX_BOUNDED;
constexpr Index kLongestSide = JAXSIMPLEX_LONGEST_SIDE;
// The threads that run in step.
constexpr int kWarp = 32;

}  // namespace jaxsimplex

#include "pointer.h"
