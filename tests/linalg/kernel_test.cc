// Runs every build of the kernel that this CPU can, under the sanitisers: `make native-test`.
// Each array is allocated at its exact size, so that a read or write past it is caught.
#include <cmath>
#include <cstdio>
#include <cstring>
#include <limits>
#include <random>
#include <tuple>
#include <vector>

#include "instruction_sets.h"
#define JAXSIMPLEX_ISA own
#include "../src/arithmetic.h"

namespace jaxsimplex {
namespace {

int failures = 0;

struct Variant {
  bool svd, shared, bounded, bfloat16;
  // Unless they are given, the kernel forms the systems from steps at x = 0 and a value of 0 there.
  Form form = kGiven;
};

template <class T>
struct Problem {
  Index sets, p, n;
  std::vector<T> matrix, rhs;
};

template <class T>
struct Answer {
  std::vector<T> solution, condition, bound;
  std::vector<std::int32_t> status;
};

// Well-conditioned, consistent systems whose minimum-norm solution is their first row.
template <class T>
Problem<T> ordinary(Index sets, Index p, Index n, double spread) {
  std::mt19937 random(static_cast<unsigned>(p * n));
  std::uniform_real_distribution<double> uniform(-1, 1);
  Problem<T> made{sets, p, n, std::vector<T>(sets * p * n), std::vector<T>(sets * p)};
  const double size = spread / std::sqrt(static_cast<double>(p + n));
  for (Index set = 0; set < sets; ++set) {
    T* matrix = &made.matrix[set * p * n];
    for (Index e = 0; e < p * n; ++e) matrix[e] = T((e / n == e % n) + size * uniform(random));
    for (Index i = 0; i < p; ++i) {
      long double sum = 0;
      for (Index j = 0; j < n; ++j) sum += static_cast<long double>(matrix[i * n + j]) * matrix[j];
      made.rhs[set * p + i] = T(sum);
    }
  }
  return made;
}

// Every third set gets values that could hang or crash a careless solver.
template <class T>
Problem<T> spoiled(Problem<T> problem) {
  using Limits = std::numeric_limits<T>;
  const T poisons[] = {Limits::quiet_NaN(), Limits::infinity(), Limits::denorm_min(),
                       Limits::max(),       Limits::min(),      0};
  const Index entries = problem.p * problem.n;
  for (Index set = 1, kind = entries; set < problem.sets; set += 3, ++kind) {
    T* matrix = &problem.matrix[set * entries];
    const T poison = poisons[kind % 6];
    const Index extents[] = {1, problem.n, entries};
    for (Index e = 0; e < extents[(kind / 2) % 3]; ++e) matrix[e] = poison;
    if (kind % 5 == 0) problem.rhs[set * problem.p] = poisons[(kind / 5) % 6];
  }
  return problem;
}

template <class T>
Answer<T> solved(const Kernel<T>& kernel, const Problem<T>& problem, Variant variant) {
  const auto [sets, p, n] = std::tuple(problem.sets, problem.p, problem.n);
  const int mantissa = variant.bfloat16 ? 7 : std::numeric_limits<T>::digits - 1;
  const int exponent = variant.bfloat16 || sizeof(T) == 4 ? 8 : 11;
  const double eps = std::ldexp(1.0, -mantissa), cutoff = 2 * eps;
  Answer<T> found{std::vector<T>(sets * n), std::vector<T>(sets), std::vector<T>(sets),
                  std::vector<std::int32_t>(sets)};
  std::vector<T> shared(shared_size(p, n)), radius(p, 4 * std::numeric_limits<T>::epsilon());
  const std::vector<T> common(1, 0);
  if (variant.shared) kernel.factorise(problem.matrix.data(), p, n, shared.data());
  const Batch<T> matrix{problem.matrix.data(), sets, p * n}, rhs{problem.rhs.data(), sets, p};
  Task<T> task{sets,
               p,
               n,
               {variant.svd, exponent, mantissa, false, 0, cutoff, std::pow(eps, -0.75), cutoff},
               matrix,
               matrix,
               rhs,
               variant.shared ? shared.data() : nullptr,
               {},
               found.solution.data(),
               found.condition.data(),
               found.status.data(),
               variant.bounded ? found.bound.data() : nullptr};
  if (variant.bounded) {
    task.enclosure = {{}, {}, {}, {radius.data(), 1, p}, {common.data(), 1, 1}, 0, 0};
    if (variant.bfloat16) task.enclosure.matrix = matrix, task.enclosure.rhs = rhs;
  }
  const Index points = value_count(p, variant.form);
  const std::vector<T> origin(sets * n);
  std::vector<T> values(sets * points), steps = problem.matrix;
  if (variant.form != kGiven) {
    for (Index e = 0; e < sets * p; ++e) values[e / p * points + 1 + e % p] = problem.rhs[e];
    // A pair's row is the sum of its two steps.
    for (T& step : steps) step /= variant.form == kOneSided ? 1 : 2;
    task.form = variant.form, task.matrix = {};
    task.nominal = {steps.data(), sets, p * n};
    if (variant.form == kAdapted) task.reflections = task.nominal;
    task.rhs = {values.data(), sets, points}, task.origin = {origin.data(), sets, n};
  }
  kernel.solve(task, 0, sets);

  std::vector<T> extremes(2 * sets);
  kernel.extremes({sets, p, n, matrix, extremes.data()}, 0, sets);
  return found;
}

template <class T>
void check(const char* build, const Kernel<T>& kernel, Index p, Index n, Variant variant) {
  // A count that fills no vector evenly.
  const Index sets = p * n > 1000 ? 3 : 37;
  const Problem<T> clean = ordinary<T>(sets, p, n, variant.shared ? 1e-3 : 0.5);
  const Answer<T> plain = solved(kernel, clean, variant);
  const Answer<T> mixed = solved(kernel, spoiled(clean), variant);
  const double eps = variant.bfloat16 ? 1.0 / 128 : std::numeric_limits<T>::epsilon();
  for (Index set = 0; set < sets; ++set) {
    const auto expect = [&](bool holds, const char* what) {
      if (holds) return;
      ++failures;
      std::printf("%s, %zu bytes, %tdx%td, variant %d%d%d%d%d, set %td: %s\n", build, sizeof(T), p,
                  n, variant.svd, variant.shared, variant.bounded, variant.bfloat16, variant.form,
                  set, what);
    };
    double error = 0;
    for (Index j = 0; j < n; ++j) {
      error = std::hypot(error, plain.solution[set * n + j] - clean.matrix[set * p * n + j]);
    }
    expect(plain.status[set] == kOk && error < 32 * eps, "the solution is wrong");
    // The bound speaks of the rows' span, which a short format's solution leaves if they are few.
    const bool covered = error <= plain.bound[set] || (variant.bfloat16 && p < n);
    expect(!variant.bounded || (covered && std::isfinite(plain.bound[set])), "the bound is wrong");
    expect(mixed.status[set] >= kOk && mixed.status[set] <= kNotConverged, "no such status");
    if (set % 3 == 1) continue;
    expect(std::memcmp(&plain.solution[set * n], &mixed.solution[set * n], n * sizeof(T)) == 0 &&
               plain.condition[set] == mixed.condition[set] && plain.bound[set] == mixed.bound[set],
           "its neighbours changed it");
  }
}

// Steps of 1/2 forward from 1 and of 1/4 back; and then with hostile numbers among them.
template <class T>
void check_steps(const char* build, const Kernel<T>& kernel, Index p, Index n, Index measures) {
  const Index sets = p * n > 1000 ? 3 : 37;
  const Problem<T> steps =
      spoiled(Problem<T>{sets, p, n, std::vector<T>(sets * p * n, 0.5), std::vector<T>(sets * p)});
  const std::vector<T> x(sets * n, 1), backward(p * n, 0.25);
  std::vector<T> found(measures * sets * p);
  Steps<T> task{measures,
                sets,
                p,
                n,
                {x.data(), sets, n},
                {steps.matrix.data(), sets, p * n},
                {backward.data(), 1, measures == kAdaptedMeasures ? p * n : 0},
                {}};
  for (Index k = 0; k < measures; ++k) task.found[k] = &found[k * sets * p];
  kernel.measure_steps(task, 0, sets);
  const double root = std::sqrt(n), expected[] = {root / 2, 0, 1.0 * n, root / 4, 0};
  for (Index e = 0; e < measures * sets * p; ++e) {
    if (e / p % sets % 3 == 1 || std::abs(found[e] - expected[e / (sets * p)]) < 1e-5) continue;
    ++failures;
    std::printf("%s, %zu bytes, %tdx%td: measure %td is wrong\n", build, sizeof(T), p, n, e);
  }
}

// Three right sides for each matrix, through each routine that takes several.
template <class T>
void check_fields(const char* build, const Kernel<T>& kernel, Index p, Index n) {
  const Index sets = p * n > 1000 ? 3 : 37, fields = 3;
  const Problem<T> clean = ordinary<T>(sets, p, n, 0.5), mixed = spoiled(clean);
  const double eps = std::numeric_limits<T>::epsilon();
  const Settings settings{true,
                          sizeof(T) == 4 ? 8 : 11,
                          std::numeric_limits<T>::digits - 1,
                          false,
                          0,
                          8 * eps,
                          std::pow(eps, -0.75),
                          8 * eps};
  std::vector<T> rhs(sets * fields * p), found(sets * fields * n), each(sets * fields), level(each);
  for (Index e = 0; e < sets * fields * p; ++e) rhs[e] = mixed.rhs[e / (fields * p) * p + e % p];
  const auto expect_first_rows = [&](const char* what) {
    for (Index e = 0; e < sets * fields * n; ++e) {
      const Index set = e / (fields * n);
      if (set % 3 == 1 || std::abs(found[e] - clean.matrix[set * p * n + e % n]) < 256 * eps)
        continue;
      ++failures;
      std::printf("%s, %zu bytes, %tdx%td: %s is wrong at %td\n", build, sizeof(T), p, n, what, e);
    }
  };
  const Batch<T> matrix{mixed.matrix.data(), sets, p * n}, sides{rhs.data(), sets, fields * p};
  std::vector<std::int32_t> status(sets * fields);
  Task<T> task{sets,   p,       n,  settings,     matrix,      matrix,
               sides,  nullptr, {}, found.data(), each.data(), status.data(),
               nullptr};
  task.fields = fields;
  kernel.solve(task, 0, sets);
  expect_first_rows("solve");

  const std::vector<T> ones(p, 1), zeros(n);
  std::vector<T> summary(sets * kSummary), spread(sets * n), centre(spread), inverse(sets * p * n);
  Regression<T> fit{sets,
                    p,
                    n,
                    fields,
                    settings,
                    kNone,
                    0,
                    matrix,
                    {ones.data(), 1, p},
                    sides,
                    {zeros.data(), 1, n},
                    {},
                    {},
                    {},
                    found.data(),
                    summary.data(),
                    spread.data(),
                    centre.data(),
                    level.data(),
                    each.data()};
  kernel.regress(fit, 0, sets);
  expect_first_rows("regress");
  fit.constant = p > 1 ? kFirstRow : kFree, fit.rank = fit.ridge = {ones.data(), 1, 1};
  kernel.regress(fit, 0, sets);
  fit.constant = kNone, fit.rank = fit.ridge = fit.rhs = {}, fit.fields = p,
  fit.solution = inverse.data();
  kernel.regress(fit, 0, sets);

  // The table's last row is zero, and an index out of range reads it.
  std::vector<T> table((sets * p + 1) * fields);
  std::vector<std::int32_t> places(sets * (p + 1), -1);
  for (Index e = 0; e < sets * p * fields; ++e) table[e] = mixed.rhs[e / fields];
  for (Index e = 0; e < sets * p; ++e) places[e + e / p + 1] = static_cast<std::int32_t>(e);
  kernel.multiply(
      {sets, p, n, sets * p + 1, fields, inverse.data(), places.data(), table.data(), found.data()},
      0, sets);
  expect_first_rows("the inverse");
}

// Splitting must round to bfloat16 as the bits do: at each tie, and beside each tie and number.
void check_splitting() {
  const own::Emulated<float, true> fl({true, 8, 7, false, 0, 0, 0, 0});
  for (std::uint32_t high = 0; high < 1 << 16; ++high) {
    for (const std::uint32_t low : {0, 1, 0x7FFF, 0x8000, 0x8001, 0xFFFF}) {
      const float x = own::bit_cast<float>(high << 16 | low);
      if (!std::isnormal(x) || std::abs(x) > 0x1p110f || fl(x) == fl.anywhere(x)) continue;
      ++failures;
      std::printf("splitting rounds %a to %a\n", x, fl(x));
    }
  }
}

}  // namespace
}  // namespace jaxsimplex

int main() {
  using namespace jaxsimplex;
  const Index shapes[][2] = {{1, 1},     {2, 2},    {3, 3},   {4, 4},   {5, 5}, {1, 9},
                             {9, 1},     {7, 3},    {3, 7},   {17, 17}, {8, 8}, {23, 23},
                             {40, 5},    {5, 40},   {16, 16}, {9, 8},   {8, 9}, {25, 20},
                             {100, 100}, {3, 4000}, {4000, 3}};
  const Variant variants[] = {
      {true, false, false, false},           {true, false, true, false},
      {false, false, true, false},           {true, true, true, false},
      {false, true, false, false},           {true, false, true, true},
      {false, false, false, true},           {true, false, true, false, kOneSided},
      {false, true, true, false, kOneSided}, {false, false, false, false, kCentred},
      {true, false, true, false, kAdapted}};
  check_splitting();
  for (const InstructionSet& set : instruction_sets()) {
    if (!set.kernels.arithmetic_is_sound()) ++failures, std::printf("%s: not IEEE\n", set.name);
    for (const auto& [p, n] : shapes) {
      for (const Index measures : {kOneSidedMeasures, kCentredMeasures, kAdaptedMeasures}) {
        check_steps(set.name, set.kernels.float32, p, n, measures);
        check_steps(set.name, set.kernels.float64, p, n, measures);
      }
      check_fields(set.name, set.kernels.float32, p, n);
      check_fields(set.name, set.kernels.float64, p, n);
      for (const Variant& variant : variants) {
        check(set.name, set.kernels.float32, p, n, variant);
        check(set.name, set.kernels.float64, p, n, variant);
      }
    }
    std::printf("%s: done\n", set.name);
  }
  return failures > 0;
}
