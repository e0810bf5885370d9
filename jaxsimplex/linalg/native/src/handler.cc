// The solver's handlers, and what the loader asks before it registers any.
#include <limits>
#include <tuple>

#include "boundary.h"
#include "instruction_sets.h"

namespace jaxsimplex {
namespace {

// What a set costs beyond its factorisation, in the units of `kWorkInAPiece`.
constexpr Index kWorkInAnySet = 200;

template <class T>
Kernel<T> kernel_for(const ffi::Dictionary& attributes) {
  const Kernels kernels =
      instruction_set(attribute<std::string_view>(attributes, "instruction_set")).kernels;
  if constexpr (std::is_same_v<T, float>) {
    return kernels.float32;
  } else {
    return kernels.float64;
  }
}

template <class T>
Settings settings_of(const ffi::Dictionary& given) {
  using Limits = std::numeric_limits<T>;
  const Settings settings{attribute<bool>(given, "svd"),
                          attribute<std::int32_t>(given, "exponent_bits"),
                          attribute<std::int32_t>(given, "mantissa_bits"),
                          attribute<bool>(given, "subnormals"),
                          attribute<std::int32_t>(given, "headroom"),
                          attribute<double>(given, "rank_cutoff"),
                          attribute<double>(given, "easy_condition"),
                          attribute<double>(given, "resolution")};
  require(settings.exponent_bits >= 3 && settings.exponent_bits <= (sizeof(T) == 4 ? 8 : 11) &&
              settings.mantissa_bits >= 1 && settings.mantissa_bits < Limits::digits &&
              settings.headroom > -64 && settings.headroom < 64,
          "a format that the arrays' dtype can hold");
  return settings;
}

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
Index work_for_an_entry(const Task<T>& task) {
  return task.shared ? 4 : std::min(task.p, task.n) + 8 * task.fields;
}

std::pair<Index, Index> sides(const Array& matrix) {
  const auto shape = matrix.dimensions();
  require(shape.size() == 3 && shape[1] > 0 && shape[2] > 0, "matrices of shape (sets, p, n)");
  return {shape[1], shape[2]};
}

// An optional array is left out by passing an empty one.
ffi::Future solve(ffi::ThreadPool pool, Array matrix, Array nominal, Array rhs, Array origin,
                  Array shared, Array exact_matrix, Array exact_rhs, Array matrix_radius,
                  Array rhs_radius, Array common, Result solution, Result condition, Result status,
                  Result bound, ffi::Dictionary attributes) {
  return guarded(rhs, [&](auto zero) {
    using T = decltype(zero);
    const bool placed = origin.element_count() > 0;
    const bool centred = attribute<bool>(attributes, "centred");
    const auto [p, n] = sides(placed ? nominal : matrix);
    require(status->dimensions().size() == 2, "statuses of shape (sets, fields)");
    const Index sets = status->dimensions()[0], fields = status->dimensions()[1];
    Task<T> task{sets,
                 p,
                 n,
                 settings_of<T>(attributes),
                 placed ? Batch<T>{} : batch_of<T>(matrix, sets, "matrix", p, n),
                 batch_of<T>(nominal, sets, "nominal", p, n),
                 batch_of<T>(rhs, sets, "rhs", fields, placed ? point_count(p, centred) : p),
                 nullptr,
                 {},
                 large_result<T>(*solution, {sets, fields, n}, "solution"),
                 checked<T>(*condition, {sets, fields}, "condition"),
                 checked<std::int32_t>(*status, {sets, fields}, "status"),
                 nullptr};
    task.fields = fields;
    require(fields == 1 || (fields > 1 && shared.element_count() + bound->element_count() == 0 &&
                            !task.settings.template emulated<T>()),
            "one right side for a short format, a shared matrix or a bound");
    if (placed) {
      require(!task.settings.template emulated<T>(), "matrices, not points, for a short format");
      task.origin = batch_of<T>(origin, sets, "origin", n);
      task.centred = centred;
    }
    if (shared.element_count() > 0) task.shared = checked<T>(shared, {shared_size(p, n)}, "shared");
    if (bound->element_count() > 0) {
      task.bound = checked<T>(*bound, {sets}, "bound");
      Enclosure<T>& given = task.enclosure;
      const bool copied = exact_matrix.element_count() > 0;
      require(!(copied && placed), "matrices, not points, for a bound on another system");
      given.matrix = copied ? batch_of<T>(exact_matrix, sets, "exact_matrix", p, n) : task.matrix;
      given.rhs = copied ? batch_of<T>(exact_rhs, sets, "exact_rhs", p) : task.rhs;
      if (matrix_radius.element_count() > 0) {
        given.matrix_radius = batch_of<T>(matrix_radius, sets, "matrix_radius", p, n);
      }
      given.rhs_radius = batch_of<T>(rhs_radius, sets, "rhs_radius", p);
      const bool alike = common.dimensions().size() == 2 && common.dimensions()[1] == 1;
      given.common = batch_of<T>(common, sets, "common", alike ? 1 : p);
      given.relative = static_cast<T>(attribute<double>(attributes, "relative"));
      given.absolute = static_cast<T>(attribute<double>(attributes, "absolute"));
    }
    return spread_sets(pool, kernel_for<T>(attributes).solve, task, work_for_an_entry(task));
  });
}

ffi::Future extremes(ffi::ThreadPool pool, Array matrix, Result found, ffi::Dictionary attributes) {
  return guarded(matrix, [&](auto zero) {
    using T = decltype(zero);
    Task<T> task{};
    std::tie(task.p, task.n) = sides(matrix);
    task.sets = matrix.dimensions()[0];
    task.matrix = batch_of<T>(matrix, task.sets, "matrix", task.p, task.n);
    task.solution = checked<T>(*found, {task.sets, 2}, "extremes");
    return spread_sets(pool, kernel_for<T>(attributes).extremes, task, work_for_an_entry(task));
  });
}

ffi::Future factorise(Array matrix, Result shared, ffi::Dictionary attributes) {
  return guarded(matrix, [&](auto zero) {
    using T = decltype(zero);
    const auto [p, n] = sides(matrix);
    kernel_for<T>(attributes)
        .factorise(checked<T>(matrix, {1, p, n}, "matrix"), p, n,
                   checked<T>(*shared, {shared_size(p, n)}, "shared"));
    return finished(ffi::Error::Success());
  });
}

// The number of results tells the method. `backward` is empty but for adapted pairs.
ffi::Future measure_steps(ffi::ThreadPool pool, Array x, Array forward, Array backward,
                          ffi::RemainingRets found, ffi::Dictionary attributes) {
  return guarded(forward, [&](auto zero) {
    using T = decltype(zero);
    const auto [p, n] = sides(forward);
    const Index measures = found.size();
    require(measures == kOneSidedMeasures || measures == kCentredMeasures ||
                measures == kAdaptedMeasures,
            "the measures of one method");
    const auto result = [&](Index k) { return *found.get<Array>(k).value(); };
    require(result(0).dimensions().size() == 2, "measures of shape (sets, p)");
    const Index sets = result(0).dimensions()[0];
    Steps<T> steps{measures,
                   sets,
                   p,
                   n,
                   batch_of<T>(x, sets, "x", n),
                   batch_of<T>(forward, sets, "forward", p, n),
                   {},
                   {}};
    for (Index k = 0; k < measures; ++k)
      steps.found[k] = checked<T>(result(k), {sets, p}, "measures");
    if (measures == kAdaptedMeasures)
      steps.backward = batch_of<T>(backward, sets, "backward", p, n);
    return spread_sets(pool, kernel_for<T>(attributes).measure_steps, steps, 2 * measures);
  });
}

ffi::Future regress(ffi::ThreadPool pool, Array matrix, Array weights, Array rhs, Array rounding,
                    Array rcond, Array rank, Array ridge, Result solution, Result summary,
                    Result spread, Result centre, Result level, Result residual,
                    ffi::Dictionary attributes) {
  return guarded(matrix, [&](auto zero) {
    using T = decltype(zero);
    const auto [p, n] = sides(matrix);
    const Index fields = sides(*solution).first, sets = solution->dimensions()[0];
    const auto constant = attribute<std::int32_t>(attributes, "constant");
    require(constant >= kNone && constant <= kFirstRow && p > (constant == kFirstRow),
            "a known kind of constant, and a row besides");
    const auto option = [sets](const Array& array, const char* name, auto... sizes) {
      return array.element_count() > 0 ? batch_of<T>(array, sets, name, sizes...) : Batch<T>{};
    };
    const bool inverting = rhs.element_count() == 0;
    require(!inverting || fields == p, "one field of the inverse for each row");
    const Index own = inverting ? 0 : sets;
    const Regression<T> task{sets,
                             p,
                             n,
                             fields,
                             settings_of<T>(attributes),
                             Constant{constant},
                             static_cast<T>(attribute<double>(attributes, "relative")),
                             batch_of<T>(matrix, sets, "matrix", p, n),
                             batch_of<T>(weights, sets, "weights", p),
                             option(rhs, "rhs", fields, p),
                             batch_of<T>(rounding, sets, "rounding", n),
                             option(rcond, "rcond"),
                             option(rank, "rank"),
                             option(ridge, "ridge"),
                             large_result<T>(*solution, {sets, fields, n}, "solution"),
                             checked<T>(*summary, {sets, kSummary}, "summary"),
                             checked<T>(*spread, {own, n}, "spread"),
                             checked<T>(*centre, {own, n}, "centre"),
                             checked<T>(*level, {own, fields}, "level"),
                             checked<T>(*residual, {own, fields}, "residual")};
    return spread_sets(pool, kernel_for<T>(attributes).regress, task,
                       4 * (std::min(p, n) + fields) + 8);
  });
}

ffi::Future multiply(ffi::ThreadPool pool, Array matrix, Array places, Array values, Result product,
                     ffi::Dictionary attributes) {
  return guarded(matrix, [&](auto zero) {
    using T = decltype(zero);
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
                           checked<std::int32_t>(places, {sets, p + 1}, "places"),
                           checked<T>(values, {size, fields}, "values"),
                           large_result<T>(*product, {sets, fields, n}, "product")};
    return spread_sets(pool, kernel_for<T>(attributes).multiply, task, fields);
  });
}

}  // namespace
}  // namespace jaxsimplex

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxsimplex_solve, jaxsimplex::solve,
                              xla::ffi::Ffi::Bind()
                                  .Ctx<xla::ffi::ThreadPool>()
                                  .Arg<jaxsimplex::Array>()  // matrix
                                  .Arg<jaxsimplex::Array>()  // nominal
                                  .Arg<jaxsimplex::Array>()  // rhs
                                  .Arg<jaxsimplex::Array>()  // origin
                                  .Arg<jaxsimplex::Array>()  // shared
                                  .Arg<jaxsimplex::Array>()  // exact_matrix
                                  .Arg<jaxsimplex::Array>()  // exact_rhs
                                  .Arg<jaxsimplex::Array>()  // matrix_radius
                                  .Arg<jaxsimplex::Array>()  // rhs_radius
                                  .Arg<jaxsimplex::Array>()  // common
                                  .Ret<jaxsimplex::Array>()  // solution
                                  .Ret<jaxsimplex::Array>()  // condition
                                  .Ret<jaxsimplex::Array>()  // status
                                  .Ret<jaxsimplex::Array>()  // bound
                                  .Attrs());

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxsimplex_extremes, jaxsimplex::extremes,
                              xla::ffi::Ffi::Bind()
                                  .Ctx<xla::ffi::ThreadPool>()
                                  .Arg<jaxsimplex::Array>()
                                  .Ret<jaxsimplex::Array>()
                                  .Attrs());

XLA_FFI_DEFINE_HANDLER_SYMBOL(
    jaxsimplex_factorise, jaxsimplex::factorise,
    xla::ffi::Ffi::Bind().Arg<jaxsimplex::Array>().Ret<jaxsimplex::Array>().Attrs());

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxsimplex_measure_steps, jaxsimplex::measure_steps,
                              xla::ffi::Ffi::Bind()
                                  .Ctx<xla::ffi::ThreadPool>()
                                  .Arg<jaxsimplex::Array>()  // x
                                  .Arg<jaxsimplex::Array>()  // forward
                                  .Arg<jaxsimplex::Array>()  // backward
                                  .RemainingRets()
                                  .Attrs());

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxsimplex_regress, jaxsimplex::regress,
                              xla::ffi::Ffi::Bind()
                                  .Ctx<xla::ffi::ThreadPool>()
                                  .Arg<jaxsimplex::Array>()  // matrix
                                  .Arg<jaxsimplex::Array>()  // weights
                                  .Arg<jaxsimplex::Array>()  // rhs
                                  .Arg<jaxsimplex::Array>()  // rounding
                                  .Arg<jaxsimplex::Array>()  // rcond
                                  .Arg<jaxsimplex::Array>()  // rank
                                  .Arg<jaxsimplex::Array>()  // ridge
                                  .Ret<jaxsimplex::Array>()  // solution
                                  .Ret<jaxsimplex::Array>()  // summary
                                  .Ret<jaxsimplex::Array>()  // spread
                                  .Ret<jaxsimplex::Array>()  // centre
                                  .Ret<jaxsimplex::Array>()  // level
                                  .Ret<jaxsimplex::Array>()  // residual
                                  .Attrs());

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxsimplex_multiply, jaxsimplex::multiply,
                              xla::ffi::Ffi::Bind()
                                  .Ctx<xla::ffi::ThreadPool>()
                                  .Arg<jaxsimplex::Array>()  // matrix
                                  .Arg<jaxsimplex::Array>()  // places
                                  .Arg<jaxsimplex::Array>()  // values
                                  .Ret<jaxsimplex::Array>()
                                  .Attrs());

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

// The instruction sets that this CPU can run, best first, and then null.
const char* jaxsimplex_instruction_set(int index) {
  const auto sets = jaxsimplex::instruction_sets();
  return index >= 0 && index < static_cast<int>(sets.size()) ? sets[index].name : nullptr;
}
}

#pragma GCC visibility pop
