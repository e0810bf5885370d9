// Fitting a regression's weighted system, from which its constant has been removed.
#pragma once

#include "scaling.h"
#include "svd.h"

namespace jaxsimplex::JAXSIMPLEX_ISA {

// `Centred` in linalg/xla/regression.py. An option that was left out is null.
template <class V>
struct Centred {
  Matrix<V> matrix, sides;
  Pointer<const V> uncertainty, rcond, rank, ridge;

  bool is_plain() const { return !rcond && !rank && !ridge && matrix.rows >= matrix.columns; }
};

// `Inverted` there. The solution has one row for each side, or without sides for each row.
template <class V>
struct Inverted {
  Matrix<V> solution;
  Pointer<V> spread;
  V rank{}, wanted{}, condition{};
  Mask<V> flat{}, converged = V{} == 0;
};

// An SVD of the matrix with its columns times `scale`, and the singular values that it resolves.
template <class V>
struct Spectrum {
  template <class Arithmetic>
  Spectrum(const Arithmetic& fl, const Settings& settings, Matrix<V> matrix, Pointer<const V> lifts,
           Pointer<const V> uncertainty, Matrix<V> sides, Arena& arena)
      : scale(scales(settings, matrix, lifts, arena)),
        svd(fl, matrix, scale, sides, arena),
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
  void solve(const Arithmetic& fl, V ridge, Mask<V> chosen, Matrix<V> solution, Pointer<V> spread,
             Arena arena) const {
    const Pointer<V> gains = arena.take<V>(svd.size), coordinates = arena.take<V>(svd.size);
    ridge = ridge * scale[0] * scale[0];
    for (Index c = 0; c < svd.size; ++c)
      gains[c] = kept[c] ? 1 / (svd.values[c] + ridge / svd.values[c]) : V{};
    for (Index f = 0; f < solution.rows; ++f) {
      for (Index c = 0; c < svd.size; ++c) coordinates[c] = fl(svd.left(f, c) * gains[c]);
      for (Index j = 0; j < solution.columns; ++j) {
        const V found = fl.dot(svd.right.at(j, 0), coordinates, svd.size, svd.right.across);
        solution(f, j) = chosen ? found * scale[j] : solution(f, j);
      }
    }
    const V unit = binade(largest(gains, svd.size));
    for (Index c = 0; c < svd.size; ++c) gains[c] *= reciprocal_of_binade(unit);
    for (Index j = 0; j < solution.columns; ++j) {
      V sum{};
      for (Index c = 0; c < svd.size; ++c) {
        sum += (svd.right(j, c) * gains[c]) * (svd.right(j, c) * gains[c]);
      }
      const V found = sqrt(sum) * unit;
      spread[j] = chosen ? found * scale[j] : spread[j];
    }
  }

  Pointer<V> scale;
  Svd<V> svd;
  Pointer<Mask<V>> kept;
  Mask<V> flat{};
  V top, bottom = splat<V>(kInfinity<V>);

 private:
  static Pointer<V> scales(const Settings& settings, Matrix<V> matrix, Pointer<const V> lifts,
                           Arena& arena) {
    Pointer<V> found = arena.take<V>(matrix.columns);
    const V unit = reciprocal_of_binade(binade(largest(matrix.data, matrix.rows * matrix.columns)));
    const V headroom = splat<V>(power_of_two<Scalar<V>>(settings.headroom));
    for (Index j = 0; j < matrix.columns; ++j)
      found[j] = unit * headroom * (lifts ? lifts[j] : splat<V>(1));
    return found;
  }
};

// Powers of two that bring short columns up to the longest, but not their uncertainty.
template <class V>
Pointer<V> column_lifts(Matrix<V> matrix, Pointer<const V> uncertainty, Scalar<V> eps,
                        Arena& arena) {
  Pointer<V> lifts = arena.take<V>(matrix.columns);
  for (Index j = 0; j < matrix.columns; ++j) {
    lifts[j] = uncertainty[j] / sqrt(eps);
    for (Index i = 0; i < matrix.rows; ++i) lifts[j] = max(abs(matrix(i, j)), lifts[j]);
  }
  const V top = binade(largest(lifts, matrix.columns));
  for (Index j = 0; j < matrix.columns; ++j) {
    const V lift = binade(top * reciprocal_of_binade(binade(lifts[j])));
    lifts[j] = ((lift > splat<V>(1 << kEvenEnough)) & (lifts[j] > 0)) ? lift : splat<V>(1);
  }
  return lifts;
}

// Writes the `chosen` lanes.
template <class Arithmetic, class V>
void fit_by_svd(const Arithmetic& fl, const Settings& settings, const Centred<V>& given,
                Mask<V> chosen, Inverted<V>& into, Arena arena) {
  const Index n = given.matrix.columns;
  Spectrum<V> plain(fl, settings, given.matrix, nullptr, given.uncertainty, given.sides, arena);
  V wanted{}, bottom = splat<V>(kInfinity<V>);
  for (Index c = 0; c < plain.svd.size; ++c) {
    Mask<V> own = V{} == 0;
    if (given.rcond) own = (plain.svd.values[c] > given.rcond[0] * plain.top) | (plain.top == 0);
    if (given.rank) own &= plain.place(c) < given.rank[0];
    wanted += own ? splat<V>(1) : V{}, plain.kept[c] &= own;
    bottom = plain.kept[c] ? min(plain.svd.values[c], bottom) : bottom;
  }

  V condition = plain.top / bottom;
  Mask<V> balanced{}, flat = plain.flat, converged = plain.svd.converged;
  if (given.is_plain()) {
    Pointer<const V> lifts =
        column_lifts(given.matrix, given.uncertainty, fl.template eps<Scalar<V>>(), arena);
    const V lift = largest(lifts, n);
    if (const Mask<V> uneven = chosen & (lift > 1); any(uneven)) {
      const Spectrum<V> even(fl, settings, given.matrix, lifts, given.uncertainty, given.sides,
                             arena);
      const V rank = even.rank();
      balanced = uneven & (rank == splat<V>(n)), flat = uneven ? even.flat : flat;
      converged = balanced ? even.svd.converged : converged;
      even.solve(fl, V{}, balanced, into.solution, into.spread, arena);
      // Past 1/eps the condition number cannot be measured, so it is capped.
      condition =
          balanced ? min(plain.top / plain.bottom, even.top / even.bottom * lift) : condition;
      // Scaling would change which solution has the least norm, so it only sets a short rank.
      for (Index c = 0; c < n; ++c) plain.kept[c] &= (!uneven) | (plain.place(c) < rank);
    }
  }
  plain.solve(fl, given.ridge ? given.ridge[0] : V{}, chosen & !balanced, into.solution,
              into.spread, arena);
  into.rank = chosen ? (balanced ? splat<V>(n) : plain.rank()) : into.rank;
  into.wanted = chosen ? wanted : into.wanted, into.condition = chosen ? condition : into.condition;
  into.flat = chosen & flat, into.converged = (!chosen) | converged;
}

// For a system that `is_plain`. Returns the lanes that are plainly of full rank, and so need no
// SVD. Reflections do not depend on the columns' units, so there is no balancing either.
template <class V>
JAXSIMPLEX_STAGE Mask<V> fit_by_qr(const Settings& settings, const Centred<V>& given,
                                   Inverted<V>& into, Arena arena) {
  const Hardware fl;
  const Index p = given.matrix.rows, n = given.matrix.columns;
  const V scale = reciprocal_of_binade(binade(largest(given.matrix.data, p * n)));
  const Matrix<V> work = scaled_copy(fl, Scaled<V>{given.matrix, scale}, arena);
  const Matrix<V> inverse = arena.rows<V>(n, n);
  const QR<V> qr(fl, work, arena);
  qr.invert(fl, inverse);
  const auto [top, bottom] = extremes_of(qr, arena);
  V uncertainty{};
  for (Index j = 0; j < n; ++j) {
    uncertainty += given.uncertainty[j] * scale;
    into.spread[j] = sqrt(squares(inverse.at(j, j), n - j)) * scale;
  }
  if (given.sides.data) {
    Pointer<V> side = arena.take<V>(p);
    for (Index f = 0; f < given.sides.rows; ++f) {
      for (Index i = 0; i < p; ++i) side[i] = given.sides(f, i);
      qr.q.apply_transposed(fl, side);
      for (Index j = n - 1; j >= 0; --j) {
        const V entry = side[j] * inverse(j, j);
        for (Index i = 0; i < j; ++i) side[i] -= work(i, j) * entry;
        into.solution(f, j) = entry * scale;
      }
    }
  } else {
    const Matrix<V> dual = qr.dual(fl, inverse, arena);
    fill(into.solution, [&](Index i, Index j) { return dual(i, j) * scale; });
  }
  into.rank = into.wanted = splat<V>(n), into.condition = top / bottom;
  const double most = std::min(settings.easy_condition, 0.5 / settings.rank_cutoff);
  return (2 * uncertainty < bottom) & (top < splat<V>(most) * bottom);
}

// Returns the lanes that it has fitted, which are all unless the build is `kEasyOnly`.
template <class Arithmetic, class V>
Mask<V> fit_centred(const Arithmetic& fl, const Settings& settings, const Centred<V>& given,
                    Inverted<V>& into, Arena arena) {
  Mask<V> easy{};
  if (!Arithmetic::kEmulated && given.is_plain()) {
    easy = fit_by_qr(settings, given, into, arena);
  } else {
    fill(into.solution, [](Index, Index) { return V{}; });
    std::fill_n(into.spread, given.matrix.columns, V{});
  }
  if constexpr (kEasyOnly) {
    return easy;
  } else {
    if (any(!easy)) fit_by_svd(fl, settings, given, Mask<V>(!easy), into, arena);
    return V{} == 0;
  }
}

}  // namespace jaxsimplex::JAXSIMPLEX_ISA
