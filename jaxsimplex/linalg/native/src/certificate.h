// A proved upper bound on ‖pinv(X)·z‖ that trusts no factorisation. docs/derivation.md has the
// proof, and linalg/xla/certificate.py the same steps in JAX.
//
// T is the upright matrix and W = R⁻¹ from a QR of it. T·W is then nearly orthonormal, and how
// nearly is measured, with the rounding of the measurement added.
#pragma once

#include "full_rank.h"

namespace jaxsimplex::JAXSIMPLEX_ISA {

// The most relative error that this many roundings can build up (Higham's γ).
template <class V>
Scalar<V> gamma(Index operations) {
  const Scalar<V> first_order = static_cast<Scalar<V>>(operations) * kEps<V> / 2;
  return first_order < 1 ? first_order / (1 - first_order) : kInfinity<V>;
}

// Covers the rounding of the sums of positive terms here.
template <class V>
Scalar<V> rounding_factor(Index m, Index k) {
  return 1 + gamma<V>(2 * m + 4 * k + 16);
}

template <class V>
struct Certificate {
  // W; the computed (T·W)ᵀ; and the lower triangle of |W·Wᵀ|. All are stored by rows.
  Matrix<V> inverse, basis, gram;
  // At least the length of each row of W, and ‖W‖.
  Pointer<V> row_lengths;
  V norm;
  // At most σ_min of the computed T·W, and at least its distance from the exact X·W.
  V least, blur;
};

// Fills in a certificate that has its W. `uncertainty(j)` is at least the distance between column j
// of T, whose entries are below 4, and that of X, beyond `relative` times its length.
template <class V, class Uncertainty>
JAXSIMPLEX_STAGE void certify(Matrix<V> t, Scalar<V> relative, Uncertainty uncertainty,
                              Certificate<V>& c, Arena arena) {
  using T = Scalar<V>;
  const Index m = t.rows, k = t.columns;
  const T margin = rounding_factor<V>(m, k), underflow = static_cast<T>(4 * m) * kTiny<V>;
  const Pointer<V> sums = arena.take<V>(k), squared = arena.take<V>(k);
  V total{};

  for_row_products(c.inverse.transposed(), t, Lower{},
                   [basis = c.basis](Index i, Index j, V x, bool) { basis(i, j) = x; });
  std::fill_n(squared, k, V{});
  for_gram_entries(c.basis, Dense{m}, [squared](Index i, Index, V x, bool diagonal) {
    squared[i] += diagonal ? (x - 1) * (x - 1) : 2 * x * x;
  });
  for (Index i = 0; i < k; ++i) total += squared[i];
  // While the defect is below 1, ‖basis‖_F² is below 2k / (1 - γ).
  const V defect = margin * (sqrt(total) + static_cast<T>(2 * k) * gamma<V>(m + 1) * margin);
  c.least = sqrt(1 - defect) - 2 * kEps<V>;

  std::fill_n(sums, k, V{}), std::fill_n(squared, k, V{});
  for_gram_entries(c.inverse, Upper{k}, [=, gram = c.gram](Index i, Index j, V x, bool diagonal) {
    gram(i, j) = x = abs(x);
    sums[i] += x, squared[i] += diagonal ? x * x : 2 * x * x;
    if (!diagonal) sums[j] += x;
  });
  const Pointer<V> columns = arena.take<V>(k);
  V trace{};
  std::fill_n(columns, k, V{});
  for (Index i = 0; i < m; ++i) {
    for (Index j = 0; j < k; ++j) columns[j] += t(i, j) * t(i, j);
  }
  c.blur = total = V{};
  for (Index j = 0; j < k; ++j) {
    c.row_lengths[j] = sqrt(c.gram(j, j) + underflow);
    c.blur += ((gamma<V>(k) + relative) * sqrt(columns[j] + underflow) + uncertainty(j)) *
              c.row_lengths[j];
    trace += c.gram(j, j), total += squared[j];
  }
  c.blur *= margin;
  // Either norm of W·Wᵀ bounds ‖W‖²: one is tight for orthogonal sets, one for ill-conditioned.
  c.norm = margin * sqrt(min(largest(sums, k), sqrt(total)) + gamma<V>(k + 1) * trace);
}

// z = residual + e + s·common, for some |e| ≤ radius and |s| ≤ 1. The entries are below 4.
template <class V>
struct Misfit {
  Pointer<V> residual, radius, common;
};

// At least ‖pinv(X)·z‖, or NaN or inf. X may be `drift` further from T than the certificate knew.
// The certificate may be of scalars that all lanes share.
template <class C, class V>
JAXSIMPLEX_STAGE V amplify(const Certificate<C>& c, bool tall, V drift, const Misfit<V>& z,
                           Arena arena) {
  using T = Scalar<V>;
  const Hardware fl;
  const Index k = c.basis.rows, m = c.basis.columns;
  const T margin = rounding_factor<V>(m, k);
  // Stands for every square and product that underflowed.
  const T faint = static_cast<T>(4 * m * k) * sqrt(kTiny<V>);
  const V blur = c.blur + margin * drift * c.norm, least = c.least - blur;
  const Pointer<V> moved = arena.take<V>(k), left = arena.take<V>(k);
  V size{};
  if (tall) {
    apply(fl, c.basis, z.common, moved), apply(fl, c.basis, z.residual, left);
    const V rounding = blur + gamma<V>(m) * sqrt(static_cast<T>(2 * k)) * margin;
    size = sqrt(squares(moved, k)) + sqrt(squares(left, k));
    size += rounding * (sqrt(squares(z.common, m)) + sqrt(squares(z.residual, m))) + faint;
    size = c.norm * (sqrt(squares(z.radius, m)) + size / least);
  } else {
    V rounding{};
    JAXSIMPLEX_UNROLL for (Index j = 0; j < k; ++j) {
      V common{}, residual{}, others{};
      for (Index i = 0; i < j; ++i) {
        common += c.inverse(i, j) * z.common[i], residual += c.inverse(i, j) * z.residual[i];
        others += c.gram(j, i) * z.radius[i];
      }
      moved[j] = common + c.inverse(j, j) * z.common[j];
      left[j] = residual + c.inverse(j, j) * z.residual[j];
      size += z.radius[j] * (c.gram(j, j) * z.radius[j] + 2 * others);
      rounding += c.row_lengths[j] * (abs(z.common[j]) + abs(z.residual[j]));
    }
    JAXSIMPLEX_UNROLL for (Index j = 0; j < k; ++j) {
      size += 2 * z.radius[j] * abs(fl.dot(c.inverse.at(j, j), moved + j, k - j));
    }
    size = sqrt((size + squares(moved, k)) * (1 + static_cast<T>(4 * k) * gamma<V>(k)));
    size += sqrt(squares(left, k)) + gamma<V>(k) * rounding + faint * (1 + c.norm);
  }
  return least > 0 ? margin * size / least : splat<V>(kInfinity<V>);
}

template <class V>
Certificate<V> blank_certificate(Matrix<V> inverse, Index m, Arena& arena) {
  const Index k = inverse.rows;
  return {
      inverse, arena.columns<V>(m, k).transposed(), arena.square<V>(k), arena.take<V>(k), V{}, V{},
      V{}};
}

template <class V>
void invert_triangle(Matrix<V> matrix, Matrix<V> inverse, Arena arena) {
  const Hardware fl;
  QR<V>(fl, upright_copy(fl, matrix, arena), arena).invert(fl, inverse);
}

}  // namespace jaxsimplex::JAXSIMPLEX_ISA
