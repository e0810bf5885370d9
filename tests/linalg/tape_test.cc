// The tape's player stays inside its code and its memory, whatever they hold: `make native-test`.
#include <cstdio>
#include <limits>
#include <random>
#include <vector>

#include "instruction_sets.h"

namespace jaxsimplex {
namespace {

using Code = std::vector<std::int32_t>;

constexpr std::int32_t number(Operation operation) { return static_cast<std::int32_t>(operation); }

Tape tape_of(const Code& code, std::size_t cells) {
  return {code.data(), static_cast<std::int64_t>(code.size()), static_cast<std::int64_t>(cells)};
}

// How many of the two players refuse it.
int refusals(const Players& players, const Code& code, const std::vector<double>& cells) {
  int count = 0;
  for (const int lanes : {1, kTapeLanes}) {
    std::vector<double> memory;
    for (const double cell : cells) memory.insert(memory.end(), lanes, cell);
    try {
      (lanes == 1 ? players.one : players.lanes)(tape_of(code, cells.size()), memory.data(), 0);
    } catch (const std::out_of_range&) {
      ++count;
    }
  }
  return count;
}

bool sums_in_order(const Players& players) {
  const Code code{number(Operation::kAdd), 2, 3, 0, 1, 3, 2, number(Operation::kStop), 0, 0};
  std::vector<double> cells{1, 2, 4, 0, 0};
  const auto end = players.one(tape_of(code, cells.size()), cells.data(), 0);
  return end == 10 && cells[3] == 3 && cells[4] == 7;
}

bool refuses_what_is_outside(const Players& players) {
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
  for (const Code& code : faulty) all &= refusals(players, code, {0, 1}) == 2;
  return all;
}

// The sanitisers judge these, and each must also reach its stop.
bool takes_any_numbers(const Players& players) {
  using Limits = std::numeric_limits<double>;
  const std::vector<double> numbers{0, -0.0, -3, 1e300, -Limits::infinity(), Limits::quiet_NaN()};
  std::mt19937 random(0);
  bool all = true;
  for (auto operation = number(Operation::kCopy); operation <= number(Operation::kRint);
       ++operation) {
    const bool binary =
        operation >= number(Operation::kWholeAdd) && operation < number(Operation::kAbsolute);
    const bool ternary =
        operation == number(Operation::kWhere) || operation == number(Operation::kMultiplyAdd);
    const int operands = ternary ? 3 : 1 + binary;
    for (int trial = 0; trial < 200; ++trial) {
      Code code{operation, 1, 0};
      for (int k = 0; k < operands; ++k) code.push_back(random() % numbers.size());
      code.insert(code.end(), {number(Operation::kStop), 0, 0});
      all &= refusals(players, code, numbers) == 0;
    }
  }
  return all;
}

}  // namespace
}  // namespace jaxsimplex

int main() {
  using namespace jaxsimplex;
  bool passed = true;
  for (const InstructionSet& set : instruction_sets()) {
    for (const auto test : {sums_in_order, refuses_what_is_outside, takes_any_numbers}) {
      passed &= test(set.players);
    }
  }
  std::printf("tape: %s\n", passed ? "done" : "failed");
  return !passed;
}
