// pinv(M)·rhs for a matrix of full rank that is scaled into range, with its extreme singular
// values.
#pragma once

#include "extremes.h"

namespace jaxsimplex::JAXSIMPLEX_ISA {

template <class Arithmetic, class V>
Matrix<V> upright_copy(const Arithmetic& fl, Matrix<V> matrix, Arena& arena) {
  const Matrix<V> upright = matrix.upright();
  const Matrix<V> copy = arena.columns<V>(upright.rows, upright.columns);
  fill(copy, [&](Index i, Index j) { return fl(upright(i, j)); });
  return copy;
}

// Right sides that share a matrix, and their solutions, each back to back.
template <class V>
struct Sides {
  const V* rhs;
  V* solution;
  Index count = 1;
};

// Refinement stops after this many steps. Each gains a factor of κ·eps, which is at most eps^¼.
constexpr int kMostRefinements = 3;

// Solves with `invert_core(x, transposed)`, which inverts the square core that is left of the
// upright matrix after `q`, if there is one. Refinement against the matrix itself then removes the
// rounding of the reflections, which would otherwise grow with the size and ignore the variables'
// units.
template <class Arithmetic, class V, class InvertCore>
void solve_refined(const Arithmetic& fl, Matrix<V> matrix, const V* rhs, const Orthogonal<V>* q,
                   InvertCore invert_core, V condition, V* solution, Arena arena) {
  const Index p = matrix.rows, n = matrix.columns;
  V* step = arena.take<V>(std::max(p, n));
  const auto invert = [&] {
    if (p > n) {
      q->apply_transposed(fl, step);
      invert_core(step, false);
    } else {
      invert_core(step, true);
      std::fill(step + p, step + n, V{});
      if (q) q->apply(fl, step);
    }
  };
  for (Index i = 0; i < p; ++i) step[i] = rhs[i];
  invert();
  for (Index j = 0; j < n; ++j) solution[j] = step[j];

  const Scalar<V> eps = fl.template eps<Scalar<V>>();
  const V contraction = condition * eps;
  V remaining = contraction;
  Mask<V> active = V{} == 0;
  for (int done = 0; done < kMostRefinements && any(active); ++done) {
    apply(fl, matrix, solution, step);
    for (Index i = 0; i < p; ++i) step[i] = fl(rhs[i] - step[i]);
    invert();
    for (Index j = 0; j < n; ++j) solution[j] = active ? fl(solution[j] + step[j]) : solution[j];
    remaining *= contraction;
    active &= (remaining > eps) & (contraction < 1);
  }
}

template <class Arithmetic, class V, class InvertCore>
void solve_each(const Arithmetic& fl, Matrix<V> matrix, Sides<V> sides, const Orthogonal<V>* q,
                InvertCore invert_core, V condition, Arena arena) {
  for (Index f = 0; f < sides.count; ++f) {
    solve_refined(fl, matrix, sides.rhs + f * matrix.rows, q, invert_core, condition,
                  sides.solution + f * matrix.columns, arena);
  }
}

// By the first stage of the SVD, since the solution needs no more. The extremes are the true ones.
template <class Arithmetic, class V>
Extremes<V> solve_by_svd(const Arithmetic& fl, Matrix<V> matrix, Sides<V> sides, Arena arena) {
  const auto finish = [&](Matrix<V> core, const Orthogonal<V>* q) {
    const Bidiagonal<V> b(fl, core, arena);
    const Extremes<V> found = extremes(b);
    const auto invert_core = [&](V* x, bool transposed) { b.solve(fl, x, transposed); };
    solve_each(fl, matrix, sides, q, invert_core, found.top / found.bottom, arena);
    return found;
  };
  const Matrix<V> work = upright_copy(fl, matrix, arena);
  if (matrix.rows == matrix.columns) return finish(work, nullptr);
  const QR<V> qr(fl, work, arena);
  return finish(qr.triangle(arena), &qr.q);
}

template <class V>
Bidiagonal<V> bidiagonal_of(Matrix<V> matrix, Arena& arena) {
  const Hardware fl;
  Matrix<V> core = upright_copy(fl, matrix, arena);
  if (core.rows > core.columns) core = QR<V>(fl, core, arena).triangle(arena);
  return Bidiagonal<V>(fl, core, arena);
}

template <class V>
Extremes<V> extremes_of(Matrix<V> matrix, Arena arena) {
  return extremes(bidiagonal_of(matrix, arena));
}

// The extremes are estimates from outside, by Frobenius norms. R⁻¹ is left in `inverse`.
template <class Arithmetic, class V>
Extremes<V> solve_by_qr(const Arithmetic& fl, Matrix<V> matrix, Sides<V> sides, Matrix<V> inverse,
                        Arena arena) {
  const Index k = inverse.rows;
  const QR<V> qr(fl, upright_copy(fl, matrix, arena), arena);
  qr.invert(fl, inverse);
  V own = squares(qr.diagonal, k), inverted{};
  for (Index j = 0; j < k; ++j) {
    own += squares(&qr.work(0, j), j);
    inverted += squares(&inverse(j, j), k - j);
  }
  const Extremes<V> found{sqrt(own), 1 / sqrt(inverted)};
  const auto invert_core = [&](V* x, bool transposed) {
    if (transposed) {
      for (Index j = k - 1; j >= 0; --j) x[j] = fl.dot(&inverse(0, j), x, j + 1, inverse.down);
    } else {
      for (Index i = 0; i < k; ++i) x[i] = fl.dot(&inverse(i, i), x + i, k - i);
    }
  };
  solve_each(fl, matrix, sides, &qr.q, invert_core, found.top / found.bottom, arena);
  return found;
}

}  // namespace jaxsimplex::JAXSIMPLEX_ISA
