// Plays a tape: NumPy operations that core/tape.py recorded. It knows nothing of their purpose.
//
// The memory is a row of cells, each of which holds a double or a 64-bit integer. An instruction
// is its operation, a count and a first cell, followed by the operands' cells for each result.
#pragma once

#include <cmath>
#include <cstdint>
#include <cstring>
#include <stdexcept>

namespace jaxsimplex {

// In the order of `OPERATIONS` in core/tape.py.
enum class Operation : std::int32_t {
  kStop,
  kJumpUnless,
  kCopy,
  kWhere,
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

class Player {
 public:
  using Whole = std::int64_t;

  Player(const std::int32_t* code, Whole length, double* cells, Whole size)
      : code_(code), length_(length), cells_(cells), size_(size) {}

  // Runs from this place in the code, and returns the place after the next stop.
  Whole play(Whole place) const {
    while (true) {
      require(place >= 0 && place <= length_ - kHead);
      const auto operation = static_cast<Operation>(code_[place]);
      if (operation == Operation::kStop) return place + kHead;
      if (operation == Operation::kJumpUnless) {  // its count is the place to jump to
        place = read<Whole>(code_[place + 2]) ? place + kHead : code_[place + 1];
      } else {
        place = compute(operation, place);
      }
    }
  }

 private:
  static constexpr Whole kHead = 3;
  // Integers wrap, as NumPy's do.
  using Bits = std::uint64_t;

  static void require(bool holds) {
    if (!holds) throw std::out_of_range("a tape that reaches outside its code or its memory");
  }

  template <class T>
  T read(std::int32_t cell) const {
    require(static_cast<Bits>(cell) < static_cast<Bits>(size_));
    T value;
    std::memcpy(&value, cells_ + cell, sizeof value);
    return value;
  }

  // Results are written in order, so one may be an operand of a later one. Returns the next place.
  template <Whole kOperands, class Function>
  Whole each(Whole place, Function function) const {
    const Whole count = code_[place + 1], first = code_[place + 2];
    const Whole next = place + kHead + kOperands * count;
    require(count >= 0 && next <= length_ && first >= 0 && first + count <= size_);
    for (Whole i = 0; i < count; ++i) {
      const auto result = function(code_ + place + kHead + kOperands * i);
      static_assert(sizeof result == sizeof(double));
      std::memcpy(cells_ + first + i, &result, sizeof result);
    }
    return next;
  }

  template <class T = double, class Function>
  Whole unary(Whole place, Function f) const {
    return each<1>(place, [&](auto at) { return f(read<T>(at[0])); });
  }

  template <class T = double, class Function>
  Whole binary(Whole place, Function f) const {
    return each<2>(place, [&](auto at) { return f(read<T>(at[0]), read<T>(at[1])); });
  }

  // With the divisor's sign, as in NumPy.
  static double remainder(double a, double b) {
    const double rest = std::fmod(a, b);
    return rest != 0 && (rest < 0) != (b < 0) ? rest + b : rest;
  }

  Whole compute(Operation operation, Whole at) const {
    using O = Operation;
    // clang-format off
    switch (operation) {
      case O::kCopy: return unary<Bits>(at, [](auto a) { return a; });
      case O::kWhere: return each<3>(at, [&](auto c) { return read<Bits>(c[1 + !read<Bits>(c[0])]); });
      case O::kToDouble: return unary<Whole>(at, [](auto a) { return static_cast<double>(a); });
      case O::kToWhole: return unary(at, [](auto a) { return std::abs(a) < 0x1p63 ? static_cast<Whole>(a) : 0; });
      case O::kToSingle: return unary(at, [](auto a) { return double{static_cast<float>(a)}; });
      case O::kWholeAdd: return binary<Bits>(at, [](auto a, auto b) { return a + b; });
      case O::kWholeSubtract: return binary<Bits>(at, [](auto a, auto b) { return a - b; });
      case O::kAnd: return binary<Bits>(at, [](auto a, auto b) { return a & b; });
      case O::kOr: return binary<Bits>(at, [](auto a, auto b) { return a | b; });
      case O::kShiftRight: return binary<Whole>(at, [](auto a, auto b) { return a >> (b & 63); });
      case O::kAdd: return binary(at, [](auto a, auto b) { return a + b; });
      case O::kSubtract: return binary(at, [](auto a, auto b) { return a - b; });
      case O::kMultiply: return binary(at, [](auto a, auto b) { return a * b; });
      case O::kDivide: return binary(at, [](auto a, auto b) { return a / b; });
      case O::kRemainder: return binary(at, remainder);
      case O::kPower: return binary(at, [](auto a, auto b) { return std::pow(a, b); });
      case O::kHypot: return binary(at, [](auto a, auto b) { return std::hypot(a, b); });
      case O::kCopysign: return binary(at, [](auto a, auto b) { return std::copysign(a, b); });
      case O::kMaximum: return binary(at, [](auto a, auto b) { return a > b || a != a ? a : b; });
      case O::kMinimum: return binary(at, [](auto a, auto b) { return a < b || a != a ? a : b; });
      case O::kFmax: return binary(at, [](auto a, auto b) { return a > b || b != b ? a : b; });
      case O::kFmin: return binary(at, [](auto a, auto b) { return a < b || b != b ? a : b; });
      case O::kLess: return binary(at, [](auto a, auto b) { return Whole{a < b}; });
      case O::kLessEqual: return binary(at, [](auto a, auto b) { return Whole{a <= b}; });
      case O::kEqual: return binary(at, [](auto a, auto b) { return Whole{a == b}; });
      case O::kNotEqual: return binary(at, [](auto a, auto b) { return Whole{a != b}; });
      case O::kAbsolute: return unary(at, [](auto a) { return std::abs(a); });
      case O::kSign: return unary(at, [](auto a) { return a > 0 ? 1 : a < 0 ? -1 : std::abs(a); });
      case O::kSqrt: return unary(at, [](auto a) { return std::sqrt(a); });
      case O::kCbrt: return unary(at, [](auto a) { return std::cbrt(a); });
      case O::kLog: return unary(at, [](auto a) { return std::log(a); });
      case O::kLog2: return unary(at, [](auto a) { return std::log2(a); });
      case O::kLog10: return unary(at, [](auto a) { return std::log10(a); });
      case O::kExp2: return unary(at, [](auto a) { return std::exp2(a); });
      case O::kFloor: return unary(at, [](auto a) { return std::floor(a); });
      case O::kCeil: return unary(at, [](auto a) { return std::ceil(a); });
      case O::kRint: return unary(at, [](auto a) { return std::rint(a); });
      default: throw std::out_of_range("a tape with an unknown operation");
    }
    // clang-format on
  }

  const std::int32_t* code_;
  Whole length_;
  double* cells_;
  Whole size_;
};

}  // namespace jaxsimplex
