// The one-sided Jacobi SVD, for the minimum-norm solution where rank is short.
//
// Rotations make the rows of M orthogonal, which leaves diag(σ)·Vᵀ. The right side is rotated as
// an extra column and ends as Uᵀ·rhs, so U is never built.
#pragma once

#include "full_rank.h"

namespace jaxsimplex::JAXSIMPLEX_ISA {

// Ten sweeps are seldom exceeded; in a short format the sweeps may never converge.
constexpr int kMostSweeps = 30;

template <class Arithmetic, class V>
class Jacobi {
  using T = Scalar<V>;

 public:
  // Rows shorter than `negligible` are taken as zero. Only the `wanted` lanes are worked on.
  JAXSIMPLEX_STAGE Jacobi(const Arithmetic& arithmetic, Matrix<V> matrix, Pointer<const V> rhs,
                          T negligible, Mask<V> wanted, Arena& arena)
      : fl(arithmetic),
        k_(std::min(matrix.rows, matrix.columns)),
        n_(matrix.columns),
        rows_(arena.rows<V>(k_, n_ + 1)),
        values_(arena.take<V>(k_)) {
    if (matrix.rows > n_) {
      Arena inner = arena;
      const QR<V> qr(fl, upright_copy(fl, matrix, inner), inner);
      const Pointer<V> turned = inner.take<V>(matrix.rows);
      std::copy_n(rhs, matrix.rows, turned);
      qr.q.apply_transposed(fl, turned);
      fill(rows_, [&](Index i, Index j) { return j < n_ ? qr.r(i, j) : turned[i]; });
    } else {
      fill(rows_, [&](Index i, Index j) { return j < n_ ? matrix(i, j) : rhs[i]; });
    }
    const T eps = fl.template eps<T>();
    const T floor = max(negligible * negligible, fl.template tiny<T>() / 16);
    // A sweep squares the cosines that it meets.
    const T tolerance = max(sqrt(eps / static_cast<T>(k_)), 2 * eps);
    for (Index i = 0; i < k_; ++i) values_[i] = square(i);
    turning = wanted;
    const Turns turns(k_ / 2, arena);
    int done = 0;
    while (done++ < kMostSweeps && any(turning))
      turning &= !(sweep(floor, eps, turns) <= tolerance);
    for (Index i = 0; i < k_; ++i) values_[i] = fl(sqrt(values_[i]));
  }

  V top() const { return largest(values_, k_); }

  // The solution over at most `rank` singular values above `floor`. Returns how many there were.
  V solve(V rank, V floor, Pointer<V> solution, V& bottom, Arena arena) const {
    const Pointer<V> coordinates = arena.take<V>(k_), missing = arena.take<V>(k_);
    V count{};
    const Matrix<V> basis = arena.rows<V>(k_, n_);
    const V one = splat<V>(1);
    bottom = splat<V>(kInfinity<V>);
    for (Index i = 0; i < k_; ++i) {
      const V value = values_[i];
      V place{};
      for (Index j = 0; j < k_; ++j) {
        place += (j < i ? values_[j] >= value : values_[j] > value) ? one : V{};
      }
      const Mask<V> kept = (place < rank) & (value > floor);
      for (Index j = 0; j < n_; ++j) basis(i, j) = kept ? fl(rows_(i, j) / value) : V{};
      coordinates[i] = kept ? fl(rows_(i, n_) / value) : V{};
      bottom = kept ? min(bottom, value) : bottom;
      count += kept ? one : V{};
    }
    // One correction squares whatever the vectors lack in orthogonality.
    apply(fl, basis.transposed(), coordinates, solution);
    apply(fl, basis, solution, missing);
    for (Index i = 0; i < k_; ++i) missing[i] = fl(coordinates[i] - missing[i]);
    for (Index j = 0; j < n_; ++j) {
      solution[j] = fl(solution[j] + fl.dot(basis.at(0, j), missing, k_, n_));
    }
    return count;
  }

  // The lanes that have not converged.
  Mask<V> turning;

 private:
  V square(Index i) const { return fl.dot(rows_.at(i, 0), rows_.at(i, 0), n_); }

  // The rotations of one stage, each of an `upper` row and its partner, in the `chosen` lanes.
  struct Turns {
    Turns(Index most, Arena arena)
        : upper(arena.take<Index>(most)),
          overlap(arena.take<V>(most)),
          tangent(arena.take<V>(most)),
          cosine(arena.take<V>(most)),
          chosen(arena.take<Mask<V>>(most)) {}

    Pointer<Index> upper;
    Pointer<V> overlap, tangent, cosine;
    Pointer<Mask<V>> chosen;
  };

  // Rotates every pair of rows, and returns the largest cosine that it met.
  V sweep(T floor, T eps, const Turns& turns) {
    V most{};
    // Pairs with one sum of indices share no row. Each stage takes them all, so that one pair's
    // roots and quotients do not wait for another's.
    for (Index sum = 1; sum < 2 * k_ - 2; ++sum) {
      Index count = 0;
      for (Index i = std::max<Index>(0, sum - k_ + 1), j = sum - i; i < j; ++i, --j) {
        Mask<V> chosen = turning & (min(values_[i], values_[j]) > floor);
        const V overlap = fl.dot(rows_.at(i, 0), rows_.at(j, 0), n_);
        const V cosine = abs(overlap) / (sqrt(values_[i]) * sqrt(values_[j]));
        most = chosen ? max(cosine, most) : most;
        chosen &= cosine > eps / 2;
        turns.upper[count] = i, turns.overlap[count] = overlap, turns.chosen[count] = chosen;
        count += any(chosen);
      }
      for (Index t = 0; t < count; ++t) {
        const V found = tangent_for(turns.upper[t], sum - turns.upper[t], turns.overlap[t]);
        turns.tangent[t] = turns.chosen[t] ? found : V{};
      }
      for (Index t = 0; t < count; ++t) {
        turns.cosine[t] = fl(1 / fl(sqrt(fl(1 + fl(turns.tangent[t] * turns.tangent[t])))));
      }
      for (Index t = 0; t < count; ++t) {
        rotate(turns.upper[t], sum - turns.upper[t], turns.tangent[t], turns.cosine[t]);
      }
    }
    return most;
  }

  // The smaller root of t² + 2·(gap / twice)·t = 1, scaled so that the squares stay in range.
  V tangent_for(Index i, Index j, V overlap) const {
    V gap = fl(values_[j] - values_[i]), twice = 2 * overlap;
    const V size = max(abs(gap), abs(twice));
    gap = fl(gap / size), twice = fl(twice / size);
    const V radius = fl(sqrt(fl(fl(gap * gap) + fl(twice * twice))));
    return fl(twice / fl(gap + with_sign(radius, gap)));
  }

  void rotate(Index i, Index j, V tangent, V cosine) {
    const Arithmetic local = fl;  // which the stores cannot alias
    const Pointer<V> upper = rows_.at(i, 0), lower = rows_.at(j, 0);
    in_strips<V>(0, n_ + 1, [&](auto strip) {
      const Strip<V> u = strip.read(upper), v = strip.read(lower);
      strip.write(upper, local(cosine * local(u - local(tangent * v))));
      strip.write(lower, local(cosine * local(v + local(tangent * u))));
    });
    values_[i] = square(i), values_[j] = square(j);
  }

  const Arithmetic fl;
  Index k_, n_;
  Matrix<V> rows_;
  // The rows' squares while they turn, and then the singular values.
  Pointer<V> values_;
};

}  // namespace jaxsimplex::JAXSIMPLEX_ISA
