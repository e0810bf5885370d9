// Weighted, regularised least squares. `Regression` in linalg/system.py defines it, and
// linalg/xla/regression.py is the same in plain JAX.
#pragma once

#include "scaling.h"
#include "svd.h"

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
  Rows(Matrix<V> matrix, V* weights, const V* rhs, Constant kind, Arena& arena)
      : size(matrix.rows), constant(kind), roots(weights), shares(arena.take<V>(size)) {
    Mask<V> bad_weight{}, bad_point{}, bad_value{};
    const V one = splat<V>(1);
    for (Index i = 0; i < size; ++i) {
      const Mask<V> sound = (weights[i] >= 0) & is_finite(weights[i]),
                    present = sound & (weights[i] > 0);
      const Mask<V> placed = all_finite(&matrix(i, 0), matrix.columns),
                    valued = is_finite(rhs ? rhs[i] : one);
      bad_weight |= !sound, bad_point |= present & !placed, bad_value |= present & !valued;
      const Mask<V> anchored = (constant == kFirstRow && i > 0 ? weights[0] : one) > 0;
      weights[i] = present & placed & valued & anchored ? weights[i] : V{};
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

  // Replaces a column by its weighted deviations from the constant, and returns that constant.
  V centre(V* column, Index stride) const {
    const auto own = [&](Index i) { return roots[i] > 0 ? column[i * stride] : V{}; };
    V rough{}, rest{};
    if (constant == kFirstRow) rough = anchored_ ? column[0] : V{};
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
  V *roots, *shares;
  V heaviest, status, count{};

 private:
  Mask<V> anchored_{};
};

// An SVD of the matrix with its columns times `scale`, and the singular values that it resolves.
template <class V>
struct Spectrum {
  template <class Arithmetic>
  Spectrum(const Arithmetic& fl, const Settings& settings, Matrix<V> matrix, const V* lifts,
           const V* uncertainty, Matrix<V> sides, Arena& arena)
      : scale(arena.take<V>(matrix.columns)),
        svd(fl, scaled(settings, matrix, lifts, arena), sides, arena),
        kept(arena.take<Mask<V>>(svd.size)) {
    top = largest(svd.values, svd.size);
    for (Index c = 0; c < svd.size; ++c) {
      V floor{};
      for (Index j = 0; j < matrix.columns; ++j)
        floor += abs(svd.right(j, c)) * (uncertainty[j] * scale[j]);
      const Mask<V> computed = svd.values[c] > splat<V>(settings.rank_cutoff) * top;
      kept[c] = computed & (svd.values[c] > floor), flat |= computed & !kept[c];
      bottom = min(svd.values[c], bottom);
    }
  }

  // How many singular values are larger than this one, or equal and earlier.
  V place(Index c) const {
    V count{};
    for (Index other = 0; other < svd.size; ++other) {
      const V value = svd.values[other], own = svd.values[c];
      count += (other < c ? value >= own : value > own) ? splat<V>(1) : V{};
    }
    return count;
  }

  V rank() const {
    V count{};
    for (Index c = 0; c < svd.size; ++c) count += kept[c] ? splat<V>(1) : V{};
    return count;
  }

  // Writes the `chosen` lanes' solutions and the lengths of the inverse's rows.
  template <class Arithmetic>
  void solve(const Arithmetic& fl, V ridge, Mask<V> chosen, Matrix<V> solution, V* spread,
             Arena arena) const {
    V *gains = arena.take<V>(svd.size), *coordinates = arena.take<V>(svd.size);
    ridge = ridge * scale[0] * scale[0];
    for (Index c = 0; c < svd.size; ++c)
      gains[c] = kept[c] ? 1 / (svd.values[c] + ridge / svd.values[c]) : V{};
    for (Index f = 0; f < solution.rows; ++f) {
      for (Index c = 0; c < svd.size; ++c) coordinates[c] = fl(svd.left(f, c) * gains[c]);
      for (Index j = 0; j < solution.columns; ++j) {
        const V found = fl.dot(&svd.right(j, 0), coordinates, svd.size, svd.right.across);
        solution(f, j) = chosen ? found * scale[j] : solution(f, j);
      }
    }
    for (Index j = 0; j < solution.columns; ++j) {
      const V found = length_of<V>(svd.size, [&](Index c) { return svd.right(j, c) * gains[c]; });
      spread[j] = chosen ? found * scale[j] : spread[j];
    }
  }

  V* scale;
  Svd<V> svd;
  Mask<V>* kept;
  Mask<V> flat{};
  V top, bottom = splat<V>(kInfinity<V>);

 private:
  Matrix<V> scaled(const Settings& settings, Matrix<V> matrix, const V* lifts, Arena& arena) {
    const Matrix<V> copy = arena.rows<V>(matrix.rows, matrix.columns);
    const V unit = reciprocal_of_binade(binade(largest(matrix.data, matrix.rows * matrix.columns)));
    const V headroom = splat<V>(std::ldexp(1.0, settings.headroom));
    for (Index j = 0; j < matrix.columns; ++j)
      scale[j] = unit * headroom * (lifts ? lifts[j] : splat<V>(1));
    fill(copy, [&](Index i, Index j) { return matrix(i, j) * scale[j]; });
    return copy;
  }
};

// Powers of two that bring short columns up to the longest, but not their uncertainty.
template <class V>
V* column_lifts(Matrix<V> matrix, const V* uncertainty, Scalar<V> eps, Arena& arena) {
  V* lifts = arena.take<V>(matrix.columns);
  for (Index j = 0; j < matrix.columns; ++j) {
    lifts[j] = uncertainty[j] / sqrt(eps);
    for (Index i = 0; i < matrix.rows; ++i) lifts[j] = max(abs(matrix(i, j)), lifts[j]);
  }
  const V top = binade(largest(lifts, matrix.columns));
  for (Index j = 0; j < matrix.columns; ++j) {
    const V lift = binade(top * reciprocal_of_binade(binade(lifts[j])));
    lifts[j] = (lift > splat<V>(1 << kEvenEnough)) & (lifts[j] > 0) ? lift : splat<V>(1);
  }
  return lifts;
}

template <class V, class Arithmetic>
void regress_block(const Arithmetic& fl, const Regression<Scalar<V>>& task, Index first,
                   Index count, Arena arena) {
  using T = Scalar<V>;
  const Index p = task.p, n = task.n, fields = task.fields;
  const auto option = [&](const Batch<T>& given) { return *load<V>(given, 1, first, arena); };
  const Matrix<V> whole = by_rows(load<V>(task.matrix, p * n, first, arena), p, n);
  V* rhs = task.rhs.data ? load<V>(task.rhs, fields * p, first, arena) : nullptr;
  const Rows<V> rows(whole, load<V>(task.weights, p, first, arena), rhs, task.constant, arena);

  V *uncertainty = load<V>(task.rounding, n, first, arena), *centre = arena.take<V>(n);
  const V weight = sqrt(squares(rows.roots, p));
  for (Index j = 0; j < n; ++j) {
    const auto entry = [&](Index i) {
      return rows.roots[i] > 0 ? rows.roots[i] * whole(i, j) : V{};
    };
    uncertainty[j] = uncertainty[j] * weight + task.relative * length_of<V>(p, entry);
    centre[j] = rows.centre(&whole(0, j), n);
  }
  V *level = arena.take<V>(fields), *units = arena.take<V>(fields);
  for (Index f = 0; f < fields && rhs; ++f) {
    level[f] = rows.centre(rhs + f * p, 1), units[f] = binade(largest(rhs + f * p, p));
    for (Index i = f * p; i < (f + 1) * p; ++i) rhs[i] *= reciprocal_of_binade(units[f]);
  }

  // A first row that is met exactly is now zero, and is left out.
  const Index skipped = task.constant == kFirstRow, own_fields = rhs ? fields : p - skipped;
  const Matrix<V> matrix = whole.corner(skipped, 0);
  const Matrix<V> sides{rhs ? rhs + skipped : nullptr, fields, p - skipped, p, 1};
  Spectrum<V> plain(fl, task.settings, matrix, nullptr, uncertainty, sides, arena);
  V wanted{}, bottom = splat<V>(kInfinity<V>);
  const V cutoff = task.rcond.data ? option(task.rcond) * plain.top : V{},
          most = task.rank.data ? option(task.rank) : V{};
  for (Index c = 0; c < plain.svd.size; ++c) {
    Mask<V> own = V{} == 0;
    if (task.rcond.data) own = (plain.svd.values[c] > cutoff) | (plain.top == 0);
    if (task.rank.data) own &= plain.place(c) < most;
    wanted += own ? splat<V>(1) : V{}, plain.kept[c] &= own;
    bottom = plain.kept[c] ? min(plain.svd.values[c], bottom) : bottom;
  }

  V *solution = arena.take<V>(fields * n), *spread = arena.take<V>(n);
  std::fill_n(solution, fields * n, V{}), std::fill_n(spread, n, V{});
  const Matrix<V> found = by_rows(solution + (fields - own_fields) * n, own_fields, n);
  V condition = plain.top / bottom;
  Mask<V> balanced{}, flat = plain.flat, converged = plain.svd.converged;
  if (!task.rcond.data && !task.rank.data && !task.ridge.data && matrix.rows >= n) {
    const V *lifts = column_lifts(matrix, uncertainty, fl.template eps<T>(), arena),
            lift = largest(lifts, n);
    if (const Mask<V> uneven = lift > 1; any(uneven)) {
      const Spectrum<V> even(fl, task.settings, matrix, lifts, uncertainty, sides, arena);
      const V rank = even.rank();
      balanced = uneven & (rank == splat<V>(n)), flat = uneven ? even.flat : flat;
      converged = balanced ? even.svd.converged : converged;
      even.solve(fl, V{}, balanced, found, spread, arena);
      // Past 1/eps the condition number cannot be measured, so it is capped.
      condition =
          balanced ? min(plain.top / plain.bottom, even.top / even.bottom * lift) : condition;
      // Scaling would change which solution has the least norm, so it only sets a short rank.
      for (Index c = 0; c < n; ++c) plain.kept[c] &= (!uneven) | (plain.place(c) < rank);
    }
  }
  plain.solve(fl, task.ridge.data ? option(task.ridge) / rows.heaviest : V{}, !balanced, found,
              spread, arena);

  V* residual = arena.take<V>(fields);
  for (Index f = 0; f < fields; ++f) {
    V* own = solution + f * n;
    for (Index i = 0; i < p && rhs; ++i) rhs[f * p + i] -= Hardware{}.dot(&whole(i, 0), own, n);
    if (rhs) residual[f] = sqrt(squares(rhs + f * p, p)) * units[f] * sqrt(rows.heaviest);
    for (Index j = 0; j < n; ++j) own[j] *= rhs ? units[f] : rows.roots[f];
  }
  for (Index j = 0; j < n; ++j) spread[j] /= sqrt(rows.heaviest);
  const V status = (rows.status == 0) & !converged ? splat<V>(kNotConverged) : rows.status;
  const V summary[kSummary] = {
      status,   rows.count, balanced ? splat<V>(n) : plain.rank(), wanted, flat ? splat<V>(1) : V{},
      condition};
  store(solution, fields * n, count, task.solution + first * fields * n);
  store(summary, kSummary, count, task.summary + first * kSummary);
  if (!rhs) return;
  store(spread, n, count, task.spread + first * n),
      store(centre, n, count, task.centre + first * n);
  store(level, fields, count, task.level + first * fields);
  store(residual, fields, count, task.residual + first * fields);
}

}  // namespace jaxsimplex::JAXSIMPLEX_ISA
