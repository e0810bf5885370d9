// pinv(M)·rhs for a matrix of full rank that is scaled into range, with its extreme singular
// values.
#pragma once

#include "extremes.h"
#include "fixed_sizes.h"
#include "products.h"

namespace jaxsimplex::JAXSIMPLEX_ISA {

// A matrix that stands for itself times a power of two.
template <class V>
struct Scaled {
  Matrix<V> matrix;
  V scale = splat<V>(1);
};

// Stored by columns.
template <class Arithmetic, class V>
Matrix<V> scaled_copy(const Arithmetic& fl, Scaled<V> given, Arena& arena) {
  const Matrix<V> copy = arena.columns<V>(given.matrix.rows, given.matrix.columns);
  if (!kInLanes<V> && given.matrix.down == 1) {
    for (Index j = 0; j < copy.columns; ++j) {
      const Pointer<V> column = given.matrix.at(0, j);
      assign<V>(copy.at(0, j), 0, copy.rows,
                [&](auto strip) { return fl(strip.read(column) * given.scale); });
    }
  } else {
    fill(copy, [&](Index i, Index j) { return fl(given.matrix(i, j) * given.scale); });
  }
  return copy;
}

template <class Arithmetic, class V>
Matrix<V> upright_copy(const Arithmetic& fl, Scaled<V> given, Arena& arena) {
  return scaled_copy(fl, Scaled<V>{given.matrix.upright(), given.scale}, arena);
}

template <class Arithmetic, class V>
Matrix<V> upright_copy(const Arithmetic& fl, Matrix<V> matrix, Arena& arena) {
  return upright_copy(fl, Scaled<V>{matrix}, arena);
}

// Right sides that share a matrix, and their solutions, each back to back.
template <class V>
struct Sides {
  Pointer<V> rhs, solution;
  Index count = 1;
};

// Refinement stops after this many steps. Each gains a factor of κ·eps, which is at most eps^¼.
constexpr int kMostRefinements = 3;

// Solves with `invert_core(from, into, transposed)`, which inverts what is left of
// the upright matrix after `q`, and may overwrite `from`. Refinement against the
// matrix itself then removes the rounding of the reflections, which would otherwise grow with the
// size and ignore the variables' units.
template <class Arithmetic, class V, class InvertCore>
JAXSIMPLEX_STAGE void solve_refined(const Arithmetic& fl, Scaled<V> given, Pointer<const V> rhs,
                                    const Orthogonal<V>& q, InvertCore invert_core, V condition,
                                    Pointer<V> solution, Arena arena) {
  const Index p = given.matrix.rows, n = given.matrix.columns;
  const Pointer<V> misfit = arena.take<V>(p), step = arena.take<V>(n);
  // Scaling up comes before the products and scaling down after, so that none underflows.
  const V up = max(given.scale, splat<V>(1)), down = min(given.scale, splat<V>(1));
  const Scalar<V> eps = fl.template eps<Scalar<V>>();
  const V contraction = condition * eps;
  V remaining = contraction;
  Mask<V> active = V{} == 0;
  for (Index i = 0; i < p; ++i) misfit[i] = rhs[i];
  int done = 0;
  while (true) {
    if (p > n) q.apply_transposed(fl, misfit);
    invert_core(misfit, step, p <= n);
    if (p <= n && q.size > 0) {
      for (Index j = p; j < n; ++j) step[j] = V{};
      q.apply(fl, step);
    }
    if (done == 0) {
      for (Index j = 0; j < n; ++j) solution[j] = step[j];
    } else {
      for (Index j = 0; j < n; ++j) solution[j] = active ? fl(solution[j] + step[j]) : solution[j];
      remaining *= contraction;
      active &= (remaining > eps) & (contraction < 1);
      if (done == kMostRefinements || !any(active)) return;
    }
    for (Index j = 0; j < n; ++j) step[j] = solution[j] * up;
    apply(fl, given.matrix, step, misfit);
    for (Index i = 0; i < p; ++i) misfit[i] = fl(rhs[i] - misfit[i] * down);
    ++done;
  }
}

template <class Arithmetic, class V, class InvertCore>
void solve_each(const Arithmetic& fl, Scaled<V> given, Sides<V> sides, const Orthogonal<V>& q,
                InvertCore invert_core, V condition, Arena arena) {
  for (Index f = 0; f < sides.count; ++f) {
    solve_refined(fl, given, sides.rhs + f * given.matrix.rows, q, invert_core, condition,
                  sides.solution + f * given.matrix.columns, arena);
  }
}

// By the first stage of the SVD, since the solution needs no more. The extremes are the true ones.
template <class Arithmetic, class V>
JAXSIMPLEX_STAGE Extremes<V> solve_by_svd(const Arithmetic& fl, Scaled<V> given, Sides<V> sides,
                                          Arena arena) {
  const Matrix<V> work = upright_copy(fl, given, arena);
  Core<V> core(fl, work, work.rows > work.columns, arena);
  const Bidiagonal<V> b(fl, core.matrix, arena);
  const Extremes<V> found = extremes(b);
  const auto invert_core = [&](Pointer<V> from, Pointer<V> into, bool transposed) {
    b.solve(fl, from, transposed);
    for (Index j = 0; j < b.size; ++j) into[j] = from[j];
  };
  solve_each(fl, given, sides, core.outer, invert_core, found.top / found.bottom, arena);
  return found;
}

// A square matrix with the same singular values, by columns.
template <class V>
Matrix<V> core_of(Matrix<V> matrix, Arena& arena) {
  const Hardware fl;
  const Matrix<V> work = upright_copy(fl, matrix, arena);
  return Core<V>(fl, work, work.rows > work.columns, arena).matrix;
}

template <class V>
Bidiagonal<V> reduced(Matrix<V> core, Arena& arena) {
  Bidiagonal<V> found;
  fixed_if_possible<V>(core.rows, [&](Index k) {
    Arena own = arena;
    found = Bidiagonal<V>(Hardware{}, by_columns<V>(core.data, k, k), own);
    arena = own;
  });
  return found;
}

template <class V>
Extremes<V> extremes_of(Matrix<V> matrix, Arena arena) {
  return extremes(reduced(core_of(matrix, arena), arena));
}

template <class V>
Extremes<V> extremes_of(const Triangle<V>& r, Arena arena) {
  return extremes(reduced(r.triangle(arena), arena));
}

// Estimates from outside, by the Frobenius norms of R and its inverse.
template <class V>
Extremes<V> outer_extremes(const Triangle<V>& r, Matrix<V> inverse) {
  const Index k = inverse.rows;
  V own = squares(r.diagonal, k), inverted{};
  JAXSIMPLEX_UNROLL for (Index j = 0; j < k; ++j) {
    own += squares(r.work.at(0, j), j);
    inverted += squares(inverse.at(j, j), k - j);
  }
  return {sqrt(own), 1 / sqrt(inverted)};
}

// R⁻¹ is left in `inverse`.
template <class Arithmetic, class V>
JAXSIMPLEX_STAGE Extremes<V> solve_by_qr(const Arithmetic& fl, Scaled<V> given, Sides<V> sides,
                                         Matrix<V> inverse, Arena arena) {
  const QR<V> qr(fl, upright_copy(fl, given, arena), arena);
  qr.invert(fl, inverse);
  const Extremes<V> found = outer_extremes(qr, inverse);
  const auto invert_core = [&](Pointer<V> from, Pointer<V> into, bool transposed) {
    if (transposed) return apply(fl, inverse.transposed(), from, into, Lower{});
    apply(fl, inverse, from, into, Upper{inverse.rows});
  };
  solve_each(fl, given, sides, qr.q, invert_core, found.top / found.bottom, arena);
  return found;
}

// For a tall or square matrix with many sides, each of which then needs one product. The
// pseudo-inverse X is refined in their place, by adding (I - X·M)·X. The extremes are the true ones
// if `exactly`.
template <class V>
JAXSIMPLEX_STAGE Extremes<V> solve_by_inverse(Scaled<V> given, Sides<V> sides, bool exactly,
                                              Arena arena) {
  const Hardware fl;
  const Index p = given.matrix.rows, n = given.matrix.columns;
  const Matrix<V> matrix = scaled_copy(fl, given, arena), work = scaled_copy(fl, given, arena);
  const QR<V> qr(fl, work, arena);
  const Matrix<V> square = arena.rows<V>(n, n);
  qr.invert(fl, square);
  const Extremes<V> found = exactly ? extremes_of(qr, arena) : outer_extremes(qr, square);
  const Matrix<V> inverse = qr.dual(fl, square, arena).transposed(), next = work.transposed();

  // Each step squares the error that remains.
  V remaining = found.top / found.bottom * kEps<V>;
  Mask<V> active = V{} == 0;
  while (any(active)) {
    for_row_products(inverse, matrix.transposed(), Dense{p}, [&](Index i, Index j, V x, bool) {
      square(i, j) = active ? (i == j ? 1 - x : -x) : V{};
    });
    for_row_products(square, inverse.transposed(), Dense{n},
                     [&](Index i, Index j, V x, bool) { next(i, j) = inverse(i, j) + x; });
    fill(inverse, next);
    remaining *= remaining;
    active &= (remaining > kEps<V>)&(remaining < splat<V>(0.5));
  }
  for_row_products(inverse, by_rows(sides.rhs, sides.count, p), Dense{p},
                   [&](Index j, Index f, V x, bool) { sides.solution[f * n + j] = x; });
  return found;
}

}  // namespace jaxsimplex::JAXSIMPLEX_ISA
