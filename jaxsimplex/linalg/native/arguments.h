// A call from XLA, checked and turned into a task. The handlers for CPUs and CUDA share this, and
// kernel.py makes the calls. An optional array is left out by passing an empty one.
#pragma once

#include <algorithm>
#include <new>
#include <stdexcept>
#include <string>
#include <string_view>
#include <utility>

#include "src/task.h"
#include "xla/ffi/api/ffi.h"

namespace jaxsimplex {

namespace ffi = xla::ffi;
using Array = ffi::AnyBuffer;

template <class T>
constexpr ffi::DataType kType = std::is_same_v<T, float>    ? ffi::F32
                                : std::is_same_v<T, double> ? ffi::F64
                                                            : ffi::S32;

inline void require(bool holds, std::string_view what) {
  if (!holds) throw std::invalid_argument("jaxsimplex's kernel needs " + std::string(what));
}

struct Call {
  Array array(std::size_t place) const {
    require(place < given.size(), "more arrays");
    return given.get<Array>(place).value();
  }

  Array result(std::size_t place) const {
    require(place < found.size(), "more results");
    return *found.get<Array>(place).value();
  }

  template <class T>
  T attribute(std::string_view name) const {
    const auto value = attributes.get<T>(name);
    if (!value.has_value()) require(false, "the attribute " + std::string(name));
    return value.value();
  }

  ffi::RemainingArgs given;
  ffi::RemainingRets found;
  ffi::Dictionary attributes;
};

template <class T>
T* checked(const Array& array, std::initializer_list<Count> shape, const char* name) {
  const auto dimensions = array.dimensions();
  if (array.element_type() != kType<T>) require(false, std::string("another dtype for ") + name);
  if (!std::equal(shape.begin(), shape.end(), dimensions.begin(), dimensions.end())) {
    require(false, std::string("another shape for ") + name);
  }
  return static_cast<T*>(array.untyped_data());
}

// An array with one entry of the given shape for each set, or one for all.
template <class T, class... Sizes>
Batch<T> batch_of(const Array& array, Count sets, const char* name, Sizes... sizes) {
  const auto dimensions = array.dimensions();
  const Count own = dimensions.size() > 0 && dimensions[0] == 1 ? 1 : sets;
  return {checked<T>(array, {own, sizes...}, name), own, (Count{1} * ... * sizes)};
}

template <class T, class... Sizes>
Batch<T> batch_if_given(const Array& array, Count sets, const char* name, Sizes... sizes) {
  return array.element_count() > 0 ? batch_of<T>(array, sets, name, sizes...) : Batch<T>{};
}

inline std::pair<Count, Count> sides(const Array& matrix) {
  const auto shape = matrix.dimensions();
  require(shape.size() == 3 && shape[1] > 0 && shape[2] > 0, "matrices of shape (sets, p, n)");
  return {shape[1], shape[2]};
}

template <class T>
Settings settings_of(const Call& call) {
  const Settings settings{call.attribute<bool>("svd"),
                          call.attribute<std::int32_t>("exponent_bits"),
                          call.attribute<std::int32_t>("mantissa_bits"),
                          call.attribute<bool>("subnormals"),
                          call.attribute<std::int32_t>("headroom"),
                          call.attribute<double>("rank_cutoff"),
                          call.attribute<double>("easy_condition"),
                          call.attribute<double>("resolution")};
  require(settings.exponent_bits >= 3 && settings.exponent_bits <= (sizeof(T) == 4 ? 8 : 11) &&
              settings.mantissa_bits >= 1 &&
              settings.mantissa_bits < std::numeric_limits<T>::digits && settings.headroom > -64 &&
              settings.headroom < 64,
          "a format that the arrays' dtype can hold");
  return settings;
}

// From the five arrays that begin at `first`.
template <class T>
Enclosure<T> enclosure_of(const Call& call, std::size_t first, const Task<T>& task) {
  const Count sets = task.sets, p = task.p, n = task.n;
  const Array common = call.array(first + 4);
  const bool alike = common.dimensions().size() == 2 && common.dimensions()[1] == 1;
  const Enclosure<T> given{batch_if_given<T>(call.array(first), sets, "exact_matrix", p, n),
                           batch_if_given<T>(call.array(first + 1), sets, "exact_rhs", p),
                           batch_if_given<T>(call.array(first + 2), sets, "matrix_radius", p, n),
                           batch_of<T>(call.array(first + 3), sets, "rhs_radius", p),
                           batch_of<T>(common, sets, "common", alike ? 1 : p),
                           static_cast<T>(call.attribute<double>("relative")),
                           static_cast<T>(call.attribute<double>("absolute"))};
  require(bool(given.matrix) == bool(given.rhs) && (!given.matrix || task.form == kGiven),
          "matrices and right sides, not points, for a bound on another system");
  return given;
}

template <class T>
Task<T> task_of(const Call& call) {
  Task<T> task{};
  const auto form = call.attribute<std::int32_t>("form");
  require(form >= kGiven && form <= kAdapted, "a known form of system");
  task.form = Form{form}, task.settings = settings_of<T>(call);
  const Array matrix = call.array(0), nominal = call.array(1), shared = call.array(5);
  const Array status = call.result(2), bound = call.result(3);
  const auto [p, n] = sides(form == kGiven ? matrix : nominal);
  require(status.dimensions().size() == 2, "statuses of shape (sets, fields)");
  const Count sets = status.dimensions()[0], fields = status.dimensions()[1];
  const bool emulated = task.settings.template emulated<T>();
  require(fields == 1 ||
              (fields > 1 && shared.element_count() + bound.element_count() == 0 && !emulated),
          "one right side for a short format, a shared matrix or a bound");
  require(form == kGiven || !emulated, "matrices, not points, for a short format");

  task.sets = sets, task.p = p, task.n = n, task.fields = fields;
  if (form == kGiven) task.matrix = batch_of<T>(matrix, sets, "matrix", p, n);
  task.nominal = batch_of<T>(nominal, sets, "nominal", p, n);
  task.rhs = batch_of<T>(call.array(2), sets, "rhs", fields, value_count(p, task.form));
  if (form != kGiven) task.origin = batch_of<T>(call.array(3), sets, "origin", n);
  if (form == kAdapted) task.reflections = batch_of<T>(call.array(4), sets, "reflections", p, n);
  if (shared.element_count() > 0) task.shared = checked<T>(shared, {shared_size(p, n)}, "shared");
  task.solution = checked<T>(call.result(0), {sets, fields, n}, "solution");
  task.condition = checked<T>(call.result(1), {sets, fields}, "condition");
  task.status = checked<std::int32_t>(status, {sets, fields}, "status");
  if (bound.element_count() > 0) {
    task.bound = checked<T>(bound, {sets}, "bound");
    task.enclosure = enclosure_of(call, 6, task);
  }
  return task;
}

template <class T>
Spectra<T> spectra_of(const Call& call) {
  const Array matrix = call.array(0);
  const auto [p, n] = sides(matrix);
  const Count sets = matrix.dimensions()[0];
  return {sets, p, n, batch_of<T>(matrix, sets, "matrix", p, n),
          checked<T>(call.result(0), {sets, 2}, "extremes")};
}

template <class T>
Regression<T> regression_of(const Call& call) {
  const Array matrix = call.array(0), rhs = call.array(2), solution = call.result(0);
  const auto [p, n] = sides(matrix);
  const Count fields = sides(solution).first, sets = solution.dimensions()[0];
  const auto constant = call.attribute<std::int32_t>("constant");
  require(constant >= kNone && constant <= kFirstRow && p > (constant == kFirstRow),
          "a known kind of constant, and a row besides");
  const bool inverting = rhs.element_count() == 0;
  require(!inverting || fields == p, "one field of the inverse for each row");
  const Count own = inverting ? 0 : sets;
  return {sets,
          p,
          n,
          fields,
          settings_of<T>(call),
          Constant{constant},
          static_cast<T>(call.attribute<double>("relative")),
          batch_of<T>(matrix, sets, "matrix", p, n),
          batch_of<T>(call.array(1), sets, "weights", p),
          batch_if_given<T>(rhs, sets, "rhs", fields, p),
          batch_of<T>(call.array(3), sets, "rounding", n),
          batch_if_given<T>(call.array(4), sets, "rcond"),
          batch_if_given<T>(call.array(5), sets, "rank"),
          batch_if_given<T>(call.array(6), sets, "ridge"),
          checked<T>(solution, {sets, fields, n}, "solution"),
          checked<T>(call.result(1), {sets, kSummary}, "summary"),
          checked<T>(call.result(2), {own, n}, "spread"),
          checked<T>(call.result(3), {own, n}, "centre"),
          checked<T>(call.result(4), {own, fields}, "level"),
          checked<T>(call.result(5), {own, fields}, "residual")};
}

// The message is short enough to be held without allocating.
inline ffi::Error out_of_memory() { return {ffi::ErrorCode::kResourceExhausted, "out of memory"}; }

// Returns `body(T{})` in the dtype of the call's first result, or `failed(error)` if that throws.
template <class Body, class Failed>
auto guarded(const Call& call, Body body, Failed failed) {
  try {
    return call.result(0).element_type() == ffi::F64 ? body(double{}) : body(float{});
  } catch (const std::invalid_argument& error) {
    return failed(ffi::Error::InvalidArgument(error.what()));
  } catch (const std::bad_alloc&) {
    return failed(out_of_memory());
  } catch (const std::exception& error) {
    return failed(ffi::Error::Internal("jaxsimplex's kernel failed: " + std::string(error.what())));
  }
}

}  // namespace jaxsimplex
