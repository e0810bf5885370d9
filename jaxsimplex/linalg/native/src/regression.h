// Weighted, regularised least squares. `Regression` in linalg/system.py defines it, and
// linalg/xla/regression.py is the same in plain JAX.
#pragma once

#include "centred_fit.h"
#include "transfer.h"

namespace jaxsimplex::JAXSIMPLEX_ISA {

// The 2-norm, free of overflow and underflow in the squares.
template <class V, class Entry>
V length_of(Index size, Entry entry) {
  V top{}, sum{};
  for (Index i = 0; i < size; ++i) top = max(abs(entry(i)), top);
  const V unit = binade(top), scale = reciprocal_of_binade(unit);
  for (Index i = 0; i < size; ++i) sum += (entry(i) * scale) * (entry(i) * scale);
  return sqrt(sum) * unit;
}

// The rows that count, and their weights as shares of the heaviest.
template <class V>
struct Rows {
  Rows(Matrix<V> matrix, Pointer<V> weights, Pointer<const V> rhs, Constant kind, Arena& arena)
      : size(matrix.rows), constant(kind), roots(weights), shares(arena.take<V>(size)) {
    Mask<V> bad_weight{}, bad_point{}, bad_value{};
    const V one = splat<V>(1);
    for (Index i = 0; i < size; ++i) {
      const Mask<V> sound = (weights[i] >= 0) & is_finite(weights[i]),
                    present = sound & (weights[i] > 0);
      const Mask<V> placed = all_finite(matrix.at(i, 0), matrix.columns),
                    valued = is_finite(rhs ? rhs[i] : one);
      bad_weight |= !sound, bad_point |= present & !placed, bad_value |= present & !valued;
      const Mask<V> anchored = (constant == kFirstRow && i > 0 ? weights[0] : one) > 0;
      weights[i] = (present & placed & valued & anchored) ? weights[i] : V{};
      count += weights[i] > 0 ? one : V{};
    }
    status = bad_weight  ? splat<V>(kBadWeight)
             : bad_point ? splat<V>(kNonfinitePoint)
             : bad_value ? splat<V>(kNonfiniteValue)
                         : V{};
    if (constant == kFirstRow) anchored_ = weights[0] > 0, weights[0] = V{};
    heaviest = largest(weights, size), heaviest = heaviest > 0 ? heaviest : one;
    V total{};
    for (Index i = 0; i < size; ++i) total += shares[i] = weights[i] / heaviest;
    const V each = 1 / max(total, one);
    for (Index i = 0; i < size; ++i) roots[i] = sqrt(shares[i]), shares[i] *= each;
  }

  // Sets to zero the rows that do not count, which may hold NaN.
  void clear(Matrix<V> matrix) const {
    for (Index i = 0; i < size; ++i) {
      const Mask<V> counts = constant == kFirstRow && i == 0 ? anchored_ : roots[i] > 0;
      if (!any(!counts)) continue;
      for (Index j = 0; j < matrix.columns; ++j) matrix(i, j) = counts ? matrix(i, j) : V{};
    }
  }

  // Replaces a cleared column by its weighted deviations from the constant, which it returns.
  V centre(Pointer<V> column, Index stride) const {
    const auto own = [&](Index i) { return column[i * stride]; };
    V rough{}, rest{};
    if (constant == kFirstRow) rough = own(0);
    if (constant == kFree) {
      for (Index i = 0; i < size; ++i) rough += shares[i] * own(i);
      // A second pass removes the rounding of a mean that is far from 0.
      for (Index i = 0; i < size; ++i) rest += shares[i] * (own(i) - rough);
    }
    for (Index i = 0; i < size; ++i) column[i * stride] = roots[i] * ((own(i) - rough) - rest);
    return rough + rest;
  }

  Index size;
  Constant constant;
  Pointer<V> roots, shares;
  V heaviest, status, count{};

 private:
  Mask<V> anchored_{};
};

template <class V, class Arithmetic>
JAXSIMPLEX_STAGE void regress_block(const Arithmetic& fl, const Regression<Scalar<V>>& task,
                                    Index first, Index count, Arena arena) {
  using T = Scalar<V>;
  const Index p = task.p, n = task.n, fields = task.fields;
  const auto option = [&](const Batch<T>& given) {
    return load_if_given<V>(given, 1, first, arena);
  };
  const Matrix<V> whole = by_rows(load<V>(task.matrix, p * n, first, arena), p, n);
  const Pointer<V> rhs = load_if_given<V>(task.rhs, fields * p, first, arena);
  const Rows<V> rows(whole, load<V>(task.weights, p, first, arena), rhs, task.constant, arena);
  rows.clear(whole);
  if (rhs) rows.clear(by_rows(rhs, fields, p).transposed());

  const Pointer<V> uncertainty = load<V>(task.rounding, n, first, arena), centre = arena.take<V>(n);
  const V weight = sqrt(squares(rows.roots, p));
  for (Index j = 0; j < n; ++j) {
    const auto entry = [&](Index i) { return rows.roots[i] * whole(i, j); };
    uncertainty[j] = uncertainty[j] * weight + task.relative * length_of<V>(p, entry);
    centre[j] = rows.centre(whole.at(0, j), n);
  }
  const Pointer<V> level = arena.take<V>(fields), units = arena.take<V>(fields);
  for (Index f = 0; f < fields && rhs; ++f) {
    level[f] = rows.centre(rhs + f * p, 1), units[f] = binade(largest(rhs + f * p, p));
    for (Index i = f * p; i < (f + 1) * p; ++i) rhs[i] *= reciprocal_of_binade(units[f]);
  }

  // A first row that is met exactly is now zero, and is left out.
  const Index skipped = task.constant == kFirstRow, own_fields = rhs ? fields : p - skipped;
  const Matrix<V> matrix = whole.corner(skipped, 0);
  const Matrix<V> sides{rhs ? rhs + skipped : rhs, fields, p - skipped, p, 1};
  Pointer<V> ridge = option(task.ridge);
  if (ridge) ridge[0] /= rows.heaviest;
  const Centred<V> system{matrix, sides, uncertainty, option(task.rcond), option(task.rank), ridge};
  const Pointer<V> solution = arena.take<V>(fields * n), spread = arena.take<V>(n);
  std::fill_n(solution, (fields - own_fields) * n, V{});
  Inverted<V> found{by_rows(solution + (fields - own_fields) * n, own_fields, n), spread};
  const Mask<V> fitted = fit_centred(fl, task.settings, system, found, arena);

  const Pointer<V> residual = arena.take<V>(fields), misfit = arena.take<V>(p);
  for (Index f = 0; f < fields; ++f) {
    Pointer<V> own = solution + f * n;
    if (rhs) {
      apply(Hardware{}, whole, own, misfit);
      for (Index i = 0; i < p; ++i) misfit[i] -= rhs[f * p + i];
      residual[f] = sqrt(squares(misfit, p)) * units[f] * sqrt(rows.heaviest);
    }
    for (Index j = 0; j < n; ++j) own[j] *= rhs ? units[f] : rows.roots[f];
  }
  const V status = ((rows.status == 0) & !found.converged) ? splat<V>(kNotConverged) : rows.status;
  const V summary[kSummary] = {
      fitted ? status : splat<V>(kPending), rows.count,     found.rank, found.wanted,
      found.flat ? splat<V>(1) : V{},       found.condition};
  store<V>(solution, fields * n, count, task.solution + first * fields * n);
  store<V>(summary, kSummary, count, task.summary + first * kSummary);
  if (!rhs) return;
  for (Index j = 0; j < n; ++j) spread[j] /= sqrt(rows.heaviest);
  store<V>(spread, n, count, task.spread + first * n),
      store<V>(centre, n, count, task.centre + first * n);
  store<V>(level, fields, count, task.level + first * fields);
  store<V>(residual, fields, count, task.residual + first * fields);
}

}  // namespace jaxsimplex::JAXSIMPLEX_ISA
