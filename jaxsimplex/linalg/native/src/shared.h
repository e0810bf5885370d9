// One factorisation for a whole batch whose matrices differ only by the rounding of their points.
// Iterative refinement against each set's real matrix converges to that set's own solution.
#pragma once

#include "certificate.h"
#include "direct.h"
#include "scaling.h"

namespace jaxsimplex::JAXSIMPLEX_ISA {

// A set that refinement would shrink the error of by less than this gets its own factorisation.
constexpr double kWorstContraction = 0.6;

// The parts of an array of `shared_size(p, n)` numbers. T is const for its readers.
template <class T>
struct Shared {
  Shared(T* next, Index p, Index n)
      : scale(next[0]),
        most_for_a_column(next[1]),
        condition(next[2]),
        top(next[3]),
        bottom(next[4]),
        measured(next + 5) {
    const Index k = std::min(p, n);
    next += kSharedHead;
    const auto take = [&next](Index rows, Index columns) {
      return by_rows(std::exchange(next, next + rows * columns), rows, columns);
    };
    rows = take(1, p).data, columns = take(1, n).data, row_lengths = take(1, k).data;
    lifts = take(p, n), balanced = take(p, n), top_change = take(p, n), bottom_change = take(p, n);
    basis = take(k, std::max(p, n));
    triangle = take(k, k), gram = take(k, k), inverse = take(k, k);
  }

  Certificate<T> certificate() const {
    return {triangle, basis, gram, row_lengths, measured[0], measured[1], measured[2]};
  }

  // balanced = matrix·lifts·scale, where each lift is its row's times its column's.
  T &scale, &most_for_a_column;
  // The matrix's condition number, and the balanced one's extreme singular values.
  T &condition, &top, &bottom;
  T *measured, *rows, *columns, *row_lengths;
  // The changes are the gradients of log σ_max and log σ_min. Only a square matrix has an inverse.
  Matrix<T> lifts, balanced, top_change, bottom_change, basis, triangle, gram, inverse;
};

template <class T>
void measure_extremes(const Shared<T>& shared, Arena arena) {
  const Hardware fl;
  const Matrix<T> upright = shared.balanced.upright();
  const Index m = upright.rows, k = upright.columns;
  const QR<T> qr(fl, upright_copy(fl, shared.balanced, arena), arena);
  qr.invert(fl, shared.triangle);
  const Matrix<T> core = qr.triangle(arena);
  const Bidiagonal<T> b(fl, core, arena);
  const auto [top, bottom] = extremes(b);
  shared.top = top, shared.bottom = bottom;

  const T outside = sqrt(kEps<T>);
  T *right = arena.take<T>(k), *left = arena.take<T>(m);
  extreme_vector(b, top * top * (1 + outside), right, arena);
  apply(fl, upright, right, left);
  const T inverse_square = 1 / (top * top);
  fill(shared.top_change.upright(),
       [&](Index i, Index j) { return left[i] * right[j] * inverse_square; });
  extreme_vector(b, bottom * bottom * (1 - outside), right, arena);
  std::fill_n(left, m, T{});
  apply(fl, shared.triangle.transposed(), right, left);
  qr.q.apply(fl, left);
  fill(shared.bottom_change.upright(), [&](Index i, Index j) { return left[i] * right[j]; });
}

template <class T>
void factorise_shared(const T* given, Index p, Index n, T* into, Arena arena) {
  std::fill_n(into, shared_size(p, n), T{});
  const Shared<T> shared(into, p, n);
  const Matrix<T> matrix = arena.rows<T>(p, n);
  // A set meets a non-finite entry again in its own matrix, and is given up there.
  fill(matrix,
       [&](Index i, Index j) { return is_finite(given[i * n + j]) ? given[i * n + j] : 0; });
  const Balance scaling(matrix, p <= n, p >= n, 0, arena);
  shared.scale = times_power(T{1}, scaling.overall);
  shared.most_for_a_column = times_power(T{1}, scaling.most_for_a_column);
  for (Index i = 0; i < p; ++i) shared.rows[i] = times_power(T{1}, scaling.rows[i]);
  for (Index j = 0; j < n; ++j) shared.columns[j] = times_power(T{1}, scaling.columns[j]);
  fill(shared.lifts, [&](Index i, Index j) { return shared.rows[i] * shared.columns[j]; });
  fill(shared.balanced, [&](Index i, Index j) { return scaling.entry(matrix(i, j), i, j); });

  measure_extremes(shared, arena);
  shared.condition = shared.top / shared.bottom;
  if (scaling.spread() > 0) {  // past 1/eps it cannot be measured, so it is capped
    fill(matrix, [&](Index i, Index j) { return times_power(matrix(i, j), scaling.overall); });
    const Extremes<T> plain = extremes_of(matrix, arena);
    shared.condition =
        min(plain.top / plain.bottom, times_power(shared.condition, scaling.spread()));
  }

  Certificate<T> c = shared.certificate();
  certify(shared.balanced.upright(), T{}, [](Index) { return T{}; }, c, arena);
  shared.measured[0] = c.norm, shared.measured[1] = c.least, shared.measured[2] = c.blur;
  if (p == n) {
    for_row_products(c.inverse, c.basis.transposed(), Upper{n},
                     [&](Index i, Index j, T x, bool) { shared.inverse(j, i) = x; });
  }
}

// pinv(matrix)·rhs, for matrices close to the shared one. `drift` gets the Frobenius norm of the
// difference, balanced.
template <class V>
Attempt<V> solve_nearby(const Shared<const Scalar<V>>& shared, const Settings& settings,
                        Matrix<V> given, const V* given_rhs, V* solution, V& drift, Arena arena) {
  using T = Scalar<V>;
  const Hardware fl;
  const Index p = given.rows, n = given.columns, k = std::min(p, n);
  const Matrix<V> matrix = arena.rows<V>(p, n);
  V *rhs = arena.take<V>(p), top = splat<V>(1), bottom = top;
  drift = V{};
  for (Index i = 0; i < p; ++i) {
    V row{}, row_top{}, row_bottom{};
    for (Index j = 0; j < n; ++j) {
      matrix(i, j) = given(i, j) * shared.lifts(i, j) * shared.scale;
      const V change = matrix(i, j) - shared.balanced(i, j);
      row += change * change;
      row_top += change * shared.top_change(i, j);
      row_bottom += change * shared.bottom_change(i, j);
    }
    drift += row, top += row_top, bottom += row_bottom;
    rhs[i] = given_rhs[i] * shared.rows[i];
  }
  drift = sqrt(drift);
  const V unit = binade(largest(rhs, p));
  for (Index i = 0; i < p; ++i) rhs[i] *= reciprocal_of_binade(unit);

  const T own_condition = shared.top / shared.bottom;
  const V share = drift / shared.bottom;
  const V contraction = (p == n ? share : share * (2 + share)) + 4 * kEps<V> * own_condition;
  const Mask<V> easy = (contraction < splat<V>(kWorstContraction)) &
                       (splat<V>(own_condition) < splat<V>(settings.easy_condition));
  if (!any(easy)) return {solution, V{}, easy};

  V *residual = arena.take<V>(p), *step = arena.take<V>(n);
  V *inner = arena.take<V>(k), *half = arena.take<V>(k);
  // Off the square the real matrix must enter, or the limit would be the shared one's least-squares
  // weighting or row space.
  const auto correct = [&](const V* from, V* into) {
    if (p == n) return apply(fl, shared.inverse, from, into);
    if (p > n) apply(fl, matrix.transposed(), from, inner);
    apply(fl, shared.triangle.transposed(), p > n ? inner : from, half);
    apply(fl, shared.triangle, half, p > n ? into : inner);
    if (p < n) apply(fl, matrix.transposed(), inner, into);
  };
  correct(rhs, solution);
  V remaining = contraction;
  for (Mask<V> active = easy; any(active);) {
    apply(fl, matrix, solution, residual);
    for (Index i = 0; i < p; ++i) residual[i] = rhs[i] - residual[i];
    correct(residual, step);
    for (Index j = 0; j < n; ++j) solution[j] = active ? solution[j] + step[j] : solution[j];
    const V wanted = kEps<V> * max(T{1}, own_condition / 8) * largest(solution, n);
    remaining *= contraction;
    active &= (contraction * largest(step, n) > wanted) & (remaining > kEps<V>);
  }
  const Rescale<V> rescale(unit, splat<V>(shared.scale));
  for (Index j = 0; j < n; ++j) solution[j] = rescale(solution[j] * shared.columns[j]);

  // By QR the condition number is an upper estimate, and by SVD it is right to first order.
  const V change = settings.svd ? top / bottom : (1 + share) / (1 - share);
  const Mask<V> finite = all_finite(solution, n);
  return {solution, max(splat<V>(1), shared.condition * change), Mask<V>(easy & finite)};
}

}  // namespace jaxsimplex::JAXSIMPLEX_ISA
