// A tape: NumPy operations that core/tape.py recorded. The kernel knows nothing of their purpose.
//
// The memory is a row of cells, each of which holds a double or a 64-bit integer. An instruction
// is its operation, a count and a first cell, followed by the operands' cells for each result.
#pragma once

#include <cstdint>

namespace jaxsimplex {

// In the order of `OPERATIONS` in core/tape.py.
enum class Operation : std::int32_t {
  kStop,
  kJumpUnless,
  kCopy,
  kWhere,
  kMultiplyAdd,
  kToDouble,
  kToWhole,
  kToSingle,
  kWholeAdd,
  kWholeSubtract,
  kAnd,
  kOr,
  kShiftRight,
  kAdd,
  kSubtract,
  kMultiply,
  kDivide,
  kRemainder,
  kPower,
  kHypot,
  kCopysign,
  kMaximum,
  kMinimum,
  kFmax,
  kFmin,
  kLess,
  kLessEqual,
  kEqual,
  kNotEqual,
  kAbsolute,
  kSign,
  kSqrt,
  kCbrt,
  kLog,
  kLog2,
  kLog10,
  kExp2,
  kFloor,
  kCeil,
  kRint,
};

struct Tape {
  const std::int32_t* code;
  std::int64_t length;
  // The cells that it uses.
  std::int64_t size;
};

// The sets that are played at once. With fewer, decoding an instruction outweighs its arithmetic.
constexpr int kTapeLanes = 16;

// Each runs from a place in the code, and returns the place after the next stop. They throw
// std::out_of_range for a tape that reaches outside its code or its memory.
struct Players {
  std::int64_t (*one)(const Tape& tape, double* cells, std::int64_t place);
  // Each cell holds `kTapeLanes` numbers. A jump must go forward, and is taken if no lane stays.
  std::int64_t (*lanes)(const Tape& tape, double* cells, std::int64_t place);
};

namespace baseline {
Players players();
}
namespace avx2 {
Players players();
}
namespace avx512 {
Players players();
}

}  // namespace jaxsimplex
