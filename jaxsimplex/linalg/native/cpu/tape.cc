// Plays a tape. This file is compiled once for each instruction set.
#include "tape.h"

#include <algorithm>
#include <cmath>
#include <cstring>
#include <stdexcept>

namespace jaxsimplex::JAXSIMPLEX_ISA {
namespace {

using Whole = std::int64_t;
// Integers wrap, as NumPy's do.
using Bits = std::uint64_t;
// The words of an instruction before its operands.
constexpr Whole kHead = 3;

[[noreturn, gnu::cold]] void refuse() { throw std::out_of_range("a faulty tape"); }

[[gnu::always_inline]] inline void require(bool holds) {
  if (!holds) refuse();
}

template <class T>
T read(const double* cell) {
  T value;
  std::memcpy(&value, cell, sizeof value);
  return value;
}

template <int kLanes>
class Player {
 public:
  static Whole play(const Tape& tape, double* cells, Whole place) {
    const Player player(tape, cells);
    while (true) {
      require(place >= 0 && place <= tape.length - kHead);
      const auto operation = static_cast<Operation>(tape.code[place]);
      if (operation == Operation::kStop) return place + kHead;
      if (operation == Operation::kJumpUnless) {  // its count is the place to jump to
        const Whole target = tape.code[place + 1];
        require(kLanes == 1 || target > place);
        const double* flags = player.cell(tape.code[place + 2]);
        const auto is_set = [](const double& flag) { return read<Whole>(&flag) != 0; };
        place = std::any_of(flags, flags + kLanes, is_set) ? place + kHead : target;
      } else {
        place = player.compute(operation, place);
      }
    }
  }

 private:
  Player(const Tape& tape, double* cells) : tape_(tape), cells_(cells) {}

  [[gnu::always_inline]] double* cell(Whole number) const {
    require(static_cast<Bits>(number) < static_cast<Bits>(tape_.size));
    return cells_ + number * kLanes;
  }

  // Results are written in order, so one may be an operand of a later one. Returns the next place.
  template <int kOperands, class T, class Function>
  Whole each(Whole place, Function function) const {
    const Player own = *this;  // which the stores cannot alias
    const Whole count = tape_.code[place + 1], first = tape_.code[place + 2];
    const Whole next = place + kHead + kOperands * count;
    require(count >= 0 && next <= tape_.length && first >= 0 && first + count <= tape_.size);
    const std::int32_t* operands = tape_.code + place + kHead;
    for (Whole i = 0; i < count; ++i, operands += kOperands) {
      const double *a = own.cell(operands[0]), *b = own.cell(operands[kOperands / 2]),
                   *c = own.cell(operands[kOperands - 1]);
      double* results = own.cells_ + (first + i) * kLanes;
#if defined(__clang__)
#pragma clang loop vectorize(assume_safety)
#else
#pragma GCC ivdep
#pragma GCC unroll 4
#endif
      for (int lane = 0; lane < kLanes; ++lane) {
        const auto result = function(read<T>(a + lane), read<T>(b + lane), read<T>(c + lane));
        static_assert(sizeof result == sizeof(double));
        std::memcpy(results + lane, &result, sizeof result);
      }
    }
    return next;
  }

  template <class T = double, class Function>
  Whole unary(Whole place, Function f) const {
    return each<1, T>(place, [f](T a, T, T) { return f(a); });
  }

  template <class T = double, class Function>
  Whole binary(Whole place, Function f) const {
    return each<2, T>(place, [f](T a, T b, T) { return f(a, b); });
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
      case O::kWhere: return each<3, Bits>(at, [](auto a, auto b, auto c) { return a ? b : c; });
      case O::kMultiplyAdd: return each<3, double>(at, [](auto a, auto b, auto c) { return a * b + c; });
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
      case O::kMaximum: return binary(at, [](auto a, auto b) { return (a > b) | (a != a) ? a : b; });
      case O::kMinimum: return binary(at, [](auto a, auto b) { return (a < b) | (a != a) ? a : b; });
      case O::kFmax: return binary(at, [](auto a, auto b) { return (a > b) | (b != b) ? a : b; });
      case O::kFmin: return binary(at, [](auto a, auto b) { return (a < b) | (b != b) ? a : b; });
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
      default: refuse();
    }
    // clang-format on
  }

  Tape tape_;
  double* cells_;
};

}  // namespace

Players players() { return {Player<1>::play, Player<kTapeLanes>::play}; }

}  // namespace jaxsimplex::JAXSIMPLEX_ISA
