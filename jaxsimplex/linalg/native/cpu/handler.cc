// The solver's handlers for CPUs, and what the loader asks before it registers any.
#include "boundary.h"
#include "instruction_sets.h"

namespace jaxsimplex {
namespace {

// What a set costs beyond its factorisation, in the units of `kWorkInAPiece`.
constexpr Index kWorkInAnySet = 200;

// `each` is roughly the operations for one entry of a set.
template <class Work>
ffi::Future spread_sets(ffi::ThreadPool& pool, void (*run)(const Work&, Index, Index),
                        const Work& given, Index each) {
  const Index entries = given.p * given.n, lanes = entries > kMostEntriesInLanes ? 1 : kMostLanes;
  const Index work = entries * each + kWorkInAnySet;
  return spread(pool, given.sets, (kWorkInAPiece / work / lanes + 1) * lanes,
                [run, given](Index begin, Index end) { run(given, begin, end); });
}

template <class T>
ffi::Future solve(ffi::ThreadPool& pool, const Call& call, const Kernel<T>& kernel) {
  const Task<T> task = task_of<T>(call);
  const Index each = task.shared ? 4 : std::min(task.p, task.n) + 8 * task.fields;
  return spread_sets(pool, kernel.solve, task, each);
}

template <class T>
ffi::Future extremes(ffi::ThreadPool& pool, const Call& call, const Kernel<T>& kernel) {
  const Spectra<T> task = spectra_of<T>(call);
  return spread_sets(pool, kernel.extremes, task, std::min(task.p, task.n) + 8);
}

template <class T>
ffi::Future factorise(ffi::ThreadPool&, const Call& call, const Kernel<T>& kernel) {
  const auto [p, n] = sides(call.array(0));
  kernel.factorise(checked<T>(call.array(0), {1, p, n}, "matrix"), p, n,
                   checked<T>(call.result(0), {shared_size(p, n)}, "shared"));
  return finished(ffi::Error::Success());
}

// The number of results tells the method. The third array is empty but for adapted pairs.
template <class T>
ffi::Future measure_steps(ffi::ThreadPool& pool, const Call& call, const Kernel<T>& kernel) {
  const auto [p, n] = sides(call.array(1));
  const Index measures = call.found.size();
  require(
      measures == kOneSidedMeasures || measures == kCentredMeasures || measures == kAdaptedMeasures,
      "the measures of one method");
  require(call.result(0).dimensions().size() == 2, "measures of shape (sets, p)");
  const Index sets = call.result(0).dimensions()[0];
  Steps<T> steps{measures,
                 sets,
                 p,
                 n,
                 batch_of<T>(call.array(0), sets, "x", n),
                 batch_of<T>(call.array(1), sets, "forward", p, n),
                 {},
                 {}};
  for (Index k = 0; k < measures; ++k) {
    steps.found[k] = checked<T>(call.result(k), {sets, p}, "measures");
  }
  if (measures == kAdaptedMeasures) {
    steps.backward = batch_of<T>(call.array(2), sets, "backward", p, n);
  }
  return spread_sets(pool, kernel.measure_steps, steps, 2 * measures);
}

template <class T>
ffi::Future regress(ffi::ThreadPool& pool, const Call& call, const Kernel<T>& kernel) {
  const Regression<T> task = regression_of<T>(call);
  return spread_sets(pool, kernel.regress, task, 4 * (std::min(task.p, task.n) + task.fields) + 8);
}

template <class T>
ffi::Future multiply(ffi::ThreadPool& pool, const Call& call, const Kernel<T>& kernel) {
  const Array matrix = call.array(0), values = call.array(2);
  const auto [p, n] = sides(matrix);
  const auto table = values.dimensions();
  require(table.size() == 2 && table[0] > 0, "values of shape (size, fields)");
  const Index sets = matrix.dimensions()[0], size = table[0], fields = table[1];
  const Gathered<T> task{sets,
                         p,
                         n,
                         size,
                         fields,
                         checked<T>(matrix, {sets, p, n}, "matrix"),
                         checked<std::int32_t>(call.array(1), {sets, p + 1}, "places"),
                         checked<T>(values, {size, fields}, "values"),
                         checked<T>(call.result(0), {sets, fields, n}, "product")};
  return spread_sets(pool, kernel.multiply, task, fields);
}

template <class T>
Kernel<T> kernel_for(const Call& call) {
  const Kernels kernels =
      instruction_set(call.attribute<std::string_view>("instruction_set")).kernels;
  if constexpr (std::is_same_v<T, float>) {
    return kernels.float32;
  } else {
    return kernels.float64;
  }
}

// The first result is the large one.
template <class Operation>
ffi::Future handle(const Call& call, Operation operation) {
  const auto run = [&](auto zero) {
    advise_huge_pages(call.result(0));
    return operation(kernel_for<decltype(zero)>(call));
  };
  return guarded(call, run, finished);
}

}  // namespace
}  // namespace jaxsimplex

#define JAXSIMPLEX_HANDLER(operation)                                                          \
  static xla::ffi::Future operation##_call(                                                    \
      xla::ffi::ThreadPool pool, xla::ffi::RemainingArgs given, xla::ffi::RemainingRets found, \
      xla::ffi::Dictionary attributes) {                                                       \
    const jaxsimplex::Call call{given, found, attributes};                                     \
    return jaxsimplex::handle(                                                                 \
        call, [&](const auto& kernel) { return jaxsimplex::operation(pool, call, kernel); });  \
  }                                                                                            \
  XLA_FFI_DEFINE_HANDLER_SYMBOL(                                                               \
      jaxsimplex_##operation, operation##_call,                                                \
      xla::ffi::Ffi::Bind().Ctx<xla::ffi::ThreadPool>().RemainingArgs().RemainingRets().Attrs())

#pragma GCC visibility push(default)

JAXSIMPLEX_HANDLER(solve);
JAXSIMPLEX_HANDLER(extremes);
JAXSIMPLEX_HANDLER(factorise);
JAXSIMPLEX_HANDLER(measure_steps);
JAXSIMPLEX_HANDLER(regress);
JAXSIMPLEX_HANDLER(multiply);

// For the loader, which asks before it lets XLA near the handlers.
extern "C" {

int jaxsimplex_interface() { return jaxsimplex::kInterface; }
int jaxsimplex_ffi_major() { return XLA_FFI_API_MAJOR; }
int jaxsimplex_ffi_minor() { return XLA_FFI_API_MINOR; }

int jaxsimplex_arithmetic_is_sound() {
  const auto sets = jaxsimplex::instruction_sets();
  return std::all_of(sets.begin(), sets.end(),
                     [](const auto& set) { return set.kernels.arithmetic_is_sound(); });
}

std::int64_t jaxsimplex_shared_size(std::int64_t p, std::int64_t n) {
  return jaxsimplex::shared_size(p, n);
}

std::int64_t jaxsimplex_scratch_entries(std::int64_t p, std::int64_t n, std::int64_t fields,
                                        std::int64_t easy_only) {
  return jaxsimplex::scratch_entries(p, n, fields, easy_only);
}

// The instruction sets that were built and that this CPU can run, best first, and then null.
const char* jaxsimplex_instruction_set(int index) {
  const auto sets = jaxsimplex::instruction_sets();
  return index >= 0 && index < static_cast<int>(sets.size()) ? sets[index].name : nullptr;
}
}

#pragma GCC visibility pop
