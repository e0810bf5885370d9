// The handler for the adaptive step's quick reading. steps/native.py lists what it is given.
#include "boundary.h"
#include "vouch.h"

namespace jaxsimplex::vouch {
namespace {

// What one output's line costs, in the units of `kWorkInAPiece`.
constexpr Index kWorkInALine = 1000;

ffi::Future handle(ffi::ThreadPool pool, Array centre, Array extent, Array top, Array offsets,
                   Array values, Array share, Array floor, Array precision, Array slack, Array rtol,
                   Array atol, Array probe_unit, Array probe_values, Array hidden, Result slope,
                   Result curvature, Result error, Result step, Result new_floor, Result new_slack,
                   Result doubtful, ffi::Dictionary attributes) {
  return guarded(values, [&](auto zero) {
    using T = decltype(zero);
    const auto shape = slope->dimensions();
    require(shape.size() == 3 && shape[1] > 0 && shape[2] > 0, "slopes of shape (members, p, m)");
    const Index members = shape[0], p = shape[1], m = shape[2];
    const auto words = attribute<ffi::Span<const std::int64_t>>(attributes, "rules");
    const std::optional<Rules> unpacked = unpack(words.begin(), words.size());
    require(unpacked.has_value(), "other rules");
    const Rules& rules = *unpacked;
    const Task<T> task{p,
                       m,
                       rules,
                       batch_of<T>(centre, members, "centre", m),
                       batch_of<T>(extent, members, "extent", kLengths * p),
                       batch_of<T>(top, members, "top", p),
                       batch_of<T>(offsets, members, "offsets", 2 * rules.rungs, p),
                       batch_of<T>(values, members, "values", 2 * rules.rungs, p, m),
                       batch_of<T>(share, members, "share", m),
                       batch_of<T>(floor, members, "floor", m),
                       batch_of<T>(precision, members, "precision", m),
                       batch_of<T>(slack, members, "slack", m),
                       batch_of<T>(rtol, members, "rtol"),
                       batch_of<T>(atol, members, "atol"),
                       batch_of<T>(probe_unit, members, "probe_unit", p),
                       batch_of<T>(probe_values, members, "probe_values", kProbePoints, m),
                       batch_of<bool>(hidden, members, "hidden"),
                       checked<T>(*slope, {members, p, m}, "slope"),
                       checked<T>(*curvature, {members, p, m}, "curvature"),
                       checked<T>(*error, {members, p, m}, "error"),
                       checked<T>(*step, {members, p}, "step"),
                       checked<T>(*new_floor, {members, m}, "new_floor"),
                       checked<T>(*new_slack, {members, m}, "new_slack"),
                       checked<bool>(*doubtful, {members}, "doubtful")};
    return spread(pool, members, kWorkInAPiece / (kWorkInALine * p * m) + 1,
                  [task](Index begin, Index end) { run(task, begin, end); });
  });
}

}  // namespace
}  // namespace jaxsimplex::vouch

using jaxsimplex::Index;

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxsimplex_vouch, jaxsimplex::vouch::handle,
                              xla::ffi::Ffi::Bind()
                                  .Ctx<xla::ffi::ThreadPool>()
                                  .Arg<jaxsimplex::Array>()  // centre
                                  .Arg<jaxsimplex::Array>()  // extent
                                  .Arg<jaxsimplex::Array>()  // top
                                  .Arg<jaxsimplex::Array>()  // offsets
                                  .Arg<jaxsimplex::Array>()  // values
                                  .Arg<jaxsimplex::Array>()  // share
                                  .Arg<jaxsimplex::Array>()  // floor
                                  .Arg<jaxsimplex::Array>()  // precision
                                  .Arg<jaxsimplex::Array>()  // slack
                                  .Arg<jaxsimplex::Array>()  // rtol
                                  .Arg<jaxsimplex::Array>()  // atol
                                  .Arg<jaxsimplex::Array>()  // probe_unit
                                  .Arg<jaxsimplex::Array>()  // probe_values
                                  .Arg<jaxsimplex::Array>()  // hidden
                                  .Ret<jaxsimplex::Array>()  // slope
                                  .Ret<jaxsimplex::Array>()  // curvature
                                  .Ret<jaxsimplex::Array>()  // error
                                  .Ret<jaxsimplex::Array>()  // step
                                  .Ret<jaxsimplex::Array>()  // new_floor
                                  .Ret<jaxsimplex::Array>()  // new_slack
                                  .Ret<jaxsimplex::Array>()  // doubtful
                                  .Attrs());

// `run_one` for ctypes: 1 for doubt, 0 for none, and -1 for wrong sizes or no memory.
extern "C" int jaxsimplex_vouch_one(Index p, Index m, const std::int64_t* words, Index count,
                                    const double* given, Index given_size, double* found,
                                    Index found_size) try {
  using namespace jaxsimplex::vouch;
  const std::optional<Rules> rules = unpack(words, count);
  if (!rules) return -1;
  const auto doubtful = run_one(*rules, p, m, given, given_size, found, found_size);
  return doubtful ? *doubtful : -1;
} catch (const std::bad_alloc&) {
  return -1;
}

#pragma GCC visibility pop
