// How far a solution can be from that of any system in an enclosure: the residual, through the
// certificate of a shared matrix, of the set's own, or of the set once it is balanced.
#pragma once

#include "placement.h"
#include "shared.h"

namespace jaxsimplex::JAXSIMPLEX_ISA {

// A set borrows the shared certificate if that costs its bound less than about this share.
constexpr double kMostBorrowedBlur = 0.05;

// An enclosure for a block of sets. `matrix_radius` has no data unless the task gives one.
template <class V>
struct Enclosed {
  Matrix<V> matrix, matrix_radius;
  Pointer<const V> rhs;
  Misfit<V> misfit;
};

template <class V>
Enclosed<V> enclose(const Enclosure<Scalar<V>>& given, Matrix<V> matrix, Pointer<const V> rhs,
                    Pointer<const V> solution, Index first, Arena& arena) {
  using T = Scalar<V>;
  const Index p = matrix.rows, n = matrix.columns;
  Pointer<V> extra = load_if_given<V>(given.matrix_radius, p * n, first, arena);
  const Misfit<V> z{arena.take<V>(p), load<V>(given.rhs_radius, p, first, arena), arena.take<V>(p)};
  const bool alike = given.common.entries == 1;
  Pointer<const V> common = load<V>(given.common, alike ? 1 : p, first, arena);
  const Pointer<V> sizes = arena.take<V>(n);
  V flushed{};
  for (Index j = 0; j < n; ++j) flushed += given.absolute * (sizes[j] = abs(solution[j]));
  flushed += static_cast<T>(4 * n + 16) * kTiny<V>;
  const T summing = gamma<V>(n + 1);
  for (Index i = 0; i < p; ++i) {
    V residual = rhs[i], terms{};
    for (Index j = 0; j < n; ++j) {
      residual -= matrix(i, j) * solution[j];
      terms += abs(matrix(i, j)) * sizes[j];
    }
    z.residual[i] = residual, z.common[i] = common[alike ? 0 : i];
    z.radius[i] += summing * abs(rhs[i]) + (summing + given.relative) * terms + flushed;
    if (given.matrix_radius) z.radius[i] += Hardware{}.dot(extra + i * n, sizes, n);
  }
  return {matrix, by_rows(extra, p, n), rhs, z};
}

// The misfit with its rows times `lift(i)` and its largest entry near 1, and the binade that it
// shed.
template <class V, class Lift>
std::pair<Misfit<V>, V> normalised(const Misfit<V>& z, Index p, Lift lift, Arena& arena) {
  V top{};
  for (Index i = 0; i < p; ++i) {
    top = max(top, (z.radius[i] + abs(z.residual[i]) + abs(z.common[i])) * lift(i));
  }
  const V unit = binade(top), scale = reciprocal_of_binade(unit);
  const Misfit<V> scaled{arena.take<V>(p), arena.take<V>(p), arena.take<V>(p)};
  for (Index i = 0; i < p; ++i) {
    scaled.residual[i] = z.residual[i] * lift(i) * scale;
    scaled.radius[i] = z.radius[i] * lift(i) * scale;
    scaled.common[i] = z.common[i] * lift(i) * scale;
  }
  return {scaled, unit};
}

// The length of a row or column of small entries, raised for the squares that underflowed.
template <class V, class Entry>
V length_at_most(Index size, Entry entry) {
  V sum = splat<V>(static_cast<double>(4 * size) * kTiny<V>);
  for (Index i = 0; i < size; ++i) sum += entry(i) * entry(i);
  return sqrt(sum);
}

// Inf where the set has strayed too far. `drift` is from `solve_nearby`.
template <class V>
V borrowed_bound(const Shared<const Scalar<V>>& shared, const Enclosure<Scalar<V>>& given,
                 const Enclosed<V>& sets, V drift, Arena arena) {
  using T = Scalar<V>;
  const Index p = sets.matrix.rows, n = sets.matrix.columns;
  // The shared matrix's entries are below 2, and no lift exceeds the largest row's times column's.
  const T most = largest(shared.rows, p) * shared.most_for_a_column;
  const T each = 2 * given.relative + given.absolute * most * shared.scale + 4 * sqrt(kTiny<V>);
  drift = drift * (1 + given.relative) + each * sqrt(static_cast<T>(p * n));
  if (sets.matrix_radius.data) {
    drift += length_at_most<V>(p, [&](Index i) {
      return length_at_most<V>(
          n, [&](Index j) { return sets.matrix_radius(i, j) * shared.lifts(i, j) * shared.scale; });
    });
  }
  const auto certificate = shared.certificate();
  const auto lift = [&](Index i) { return shared.rows[i]; };
  const auto [z, unit] = normalised(sets.misfit, p, lift, arena);
  const V size = amplify(certificate, p > n, drift, z, arena) * shared.most_for_a_column;
  const Mask<V> near = drift * certificate.norm < splat<V>(kMostBorrowedBlur);
  return near ? Rescale<V>(unit, splat<V>(shared.scale))(size) : splat<V>(kInfinity<V>);
}

// `scale` is as in `Loaded`. `inverse` is R⁻¹ for the sets that are `inverted`.
template <class V>
JAXSIMPLEX_STAGE V own_bound(const Enclosure<Scalar<V>>& given, const Enclosed<V>& sets, V scale,
                             Matrix<V> inverse, Mask<V> inverted, Arena arena) {
  const Index p = sets.matrix.rows, n = sets.matrix.columns, m = std::max(p, n);
  // Laid out so that the rows of the upright matrix are contiguous, as its product reads them.
  const Matrix<V> matrix = p > n ? arena.columns<V>(n, p).transposed() : arena.columns<V>(p, n);
  const Matrix<V> extra = sets.matrix_radius.upright();
  fill(matrix.transposed(), [&](Index j, Index i) { return sets.matrix(i, j) * scale; });
  if (any(!inverted)) {
    const bool mixed = kWidth<V> > 1 && any(inverted);
    const Matrix<V> own = mixed ? arena.square<V>(inverse.rows) : inverse;
    invert_triangle(matrix, own, arena);
    if (mixed) fill_in(inverted, inverse, own);
  }
  const V flushed = (given.absolute * scale + 2 * kTiny<V>)*sqrt(static_cast<Scalar<V>>(m));
  const auto uncertainty = [&](Index j) {
    if (!given.matrix_radius) return flushed;
    return flushed + length_at_most<V>(m, [&](Index i) { return extra(i, j) * scale; });
  };
  Certificate<V> certificate = blank_certificate(inverse, m, arena);
  certify(matrix.upright(), given.relative, uncertainty, certificate, arena);
  const auto unlifted = [](Index) { return Scalar<V>{1}; };
  const auto [z, unit] = normalised(sets.misfit, p, unlifted, arena);
  return Rescale<V>(unit, scale)(amplify(certificate, p > n, V{}, z, arena));
}

// For one set whose `own_bound` was `plain`: without the rows that say nothing, and balanced.
template <class T>
JAXSIMPLEX_APART T balanced_bound(const Task<T>& task, Index set, T plain, Arena arena) {
  const Index p = task.p, n = task.n, m = std::max(p, n), k = std::min(p, n);
  const Enclosure<T>& given = task.enclosure;
  Task<T> exact = task;
  if (given.matrix) exact.matrix = given.matrix, exact.rhs = given.rhs;
  const Loaded<T> loaded(exact, p, n, set, arena);
  const Matrix<T> matrix = loaded.matrix;
  const Pointer<T> rhs = loaded.right_sides(exact.rhs, 1, set, arena);
  const Pointer<T> solution = arena.take<T>(n);
  std::copy_n(task.solution + set * n, n, solution);
  const Enclosed<T> sets = enclose(given, matrix, rhs, solution, set, arena);
  const Misfit<T>& z = sets.misfit;
  Pointer<T> sizes = arena.take<T>(p);
  Index kept = 0;
  for (Index i = 0; i < p; ++i) {
    sizes[i] = z.radius[i] + abs(z.residual[i]) + abs(z.common[i]);
    if (is_finite(sizes[i])) {
      ++kept;
      continue;
    }
    sizes[i] = z.radius[i] = z.residual[i] = z.common[i] = 0;
    std::fill_n(matrix.at(i, 0), n, T{});
    if (sets.matrix_radius.data) std::fill_n(sets.matrix_radius.at(i, 0), n, T{});
  }
  if (kept < k) return kInfinity<T>;
  const bool uneven = !(task.condition[set] < 1 / sqrt(kEps<T>));
  const Balance scaling(matrix, p <= n, p >= n && uneven, 0, arena);
  if (is_finite(plain) && scaling.most_for_a_column == 0) return plain;

  const Matrix<T> uncertainties = arena.rows<T>(p, n);
  fill(uncertainties, [&](Index i, Index j) {
    const T extra = sets.matrix_radius.data ? sets.matrix_radius(i, j) : 0;
    return scaling.entry(given.absolute + extra, i, j);
  });
  fill(matrix, [&](Index i, Index j) { return scaling.entry(matrix(i, j), i, j); });
  const int power = scaling.exponent_of(sizes, p);
  for (Index i = 0; i < p; ++i) {
    const auto lift = [&](Pointer<T> part) {
      part[i] = times_power(part[i], scaling.rows[i] - power);
    };
    lift(z.residual), lift(z.radius), lift(z.common);
  }
  Certificate<T> certificate = blank_certificate(arena.rows<T>(k, k), m, arena);
  invert_triangle(matrix, certificate.inverse, arena);
  const auto uncertainty = [&](Index j) {
    return length_at_most<T>(m, [&](Index i) { return uncertainties.upright()(i, j); });
  };
  certify(matrix.upright(), given.relative, uncertainty, certificate, arena);
  const T size = amplify(certificate, p > n, T{}, z, arena);
  if (!is_finite(size)) return kInfinity<T>;
  return times_power(size, power + scaling.overall + scaling.most_for_a_column);
}

}  // namespace jaxsimplex::JAXSIMPLEX_ISA
