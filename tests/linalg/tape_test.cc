// The tape's player stays inside its code and its memory, whatever they hold: `make native-test`.
#include "tape.h"

#include <cstdio>
#include <limits>
#include <random>
#include <vector>

namespace jaxsimplex {
namespace {

using Code = std::vector<std::int32_t>;

constexpr std::int32_t number(Operation operation) { return static_cast<std::int32_t>(operation); }

bool is_refused(const Code& code, std::vector<double> cells) {
  try {
    Player(code.data(), code.size(), cells.data(), cells.size()).play(0);
  } catch (const std::out_of_range&) {
    return true;
  }
  return false;
}

bool sums_in_order() {
  const Code code{number(Operation::kAdd), 2, 3, 0, 1, 3, 2, number(Operation::kStop), 0, 0};
  std::vector<double> cells{1, 2, 4, 0, 0};
  const auto end = Player(code.data(), code.size(), cells.data(), cells.size()).play(0);
  return end == 10 && cells[3] == 3 && cells[4] == 7;
}

bool refuses_what_is_outside() {
  const auto copy = number(Operation::kCopy), stop = number(Operation::kStop);
  const std::vector<Code> faulty{
      {copy, 1, 0, 2, stop, 0, 0},  // an operand beyond the memory
      {copy, 1, 0, -1, stop, 0, 0},
      {copy, 1, 2, 0, stop, 0, 0},  // a result beyond it
      {copy, 2, 0, 0},              // too few operands
      {copy, 1, 0, 1},              // no stop
      {number(Operation::kJumpUnless), 9, 0},
      {99, 0, 0, stop, 0, 0},
  };
  bool all = true;
  for (const Code& code : faulty) all &= is_refused(code, {0, 1});
  return all;
}

// The sanitisers judge these, and each must also reach its stop.
bool takes_any_numbers() {
  using Limits = std::numeric_limits<double>;
  const std::vector<double> numbers{0, -0.0, -3, 1e300, -Limits::infinity(), Limits::quiet_NaN()};
  std::mt19937 random(0);
  bool all = true;
  for (auto operation = number(Operation::kCopy); operation <= number(Operation::kRint);
       ++operation) {
    const bool binary =
        operation >= number(Operation::kWholeAdd) && operation < number(Operation::kAbsolute);
    const int operands = operation == number(Operation::kWhere) ? 3 : 1 + binary;
    for (int trial = 0; trial < 200; ++trial) {
      Code code{operation, 1, 0};
      for (int k = 0; k < operands; ++k) code.push_back(random() % numbers.size());
      code.insert(code.end(), {number(Operation::kStop), 0, 0});
      all &= !is_refused(code, numbers);
    }
  }
  return all;
}

}  // namespace
}  // namespace jaxsimplex

int main() {
  using namespace jaxsimplex;
  const bool passed = sums_in_order() && refuses_what_is_outside() && takes_any_numbers();
  std::printf("tape: %s\n", passed ? "done" : "failed");
  return !passed;
}
