// Householder reflections, and the QR factorisation that is made of them (Golub and Van Loan,
// Matrix Computations, chapter 5). It works in place on a matrix that is stored by columns.
#pragma once

#include "triangle.h"

namespace jaxsimplex::JAXSIMPLEX_ISA {

// Longer columns take a panel of reflections in one pass, since moving them costs more than the
// arithmetic. One large set lies farther from the registers, and gets deeper panels.
constexpr Index kMostRowsForOneReflection = 12;
template <class V>
constexpr Index kPanelDepth = kInLanes<V> ? 2 : 4;

// I - weight·normal·normalᵀ.
template <class V>
struct Reflection {
  V weight;
  Pointer<const V> normal;
  Index size;
};

// The reflection that takes x to `image` times the first axis. Its normal overwrites x.
template <class Arithmetic, class V>
Reflection<V> reflection(const Arithmetic& fl, Pointer<V> x, Index size, V& image) {
  const V first = x[0];
  if (size == 1) {
    image = first;
    return {V{}, x, 1};
  }
  V unit = splat<V>(1);
  if constexpr (Arithmetic::kEmulated) {  // or the squares could leave a narrow format's range
    unit = 2 * binade(largest(x, size));
    for (Index i = 0; i < size; ++i) x[i] = fl(x[i] / unit);
  }
  const V pivot = x[0], tail = fl.dot(x + 1, x + 1, size - 1);
  // Squares that underflow would spoil orthogonality, and such a tail is far below the rounding.
  const Mask<V> needed = tail > kTiny<V> / kEps<V>;
  const V length = with_sign(fl(sqrt(fl(fl(pivot * pivot) + tail))), pivot);
  const V head = needed ? fl(pivot + length) : splat<V>(1), inverse = 1 / head;
  assign<V>(x, 1, size, [&](auto strip) {
    return Arithmetic::kEmulated ? fl(strip.read(x) / head) : strip.read(x) * inverse;
  });
  x[0] = splat<V>(1);
  image = needed ? fl(-length * unit) : first;
  return {needed ? fl(head / length) : V{}, x, size};
}

// Reflects one vector, whose entries lie `stride` apart.
template <class Arithmetic, class V>
void reflect(const Arithmetic& fl, const Reflection<V>& h, Pointer<V> x, Index stride = 1) {
  if (h.size == 1) return;
  const V overlap = fl(h.weight * fl.dot(x, h.normal, h.size, stride));
  const Arithmetic local = fl;  // which the stores cannot alias
  Pointer<const V> normal = h.normal;
  x[0] = local(x[0] - overlap);
  const auto moved = [&](auto own, auto along) { return local(own - local(overlap * along)); };
  if (!kInLanes<V> && stride == 1) {
    assign<V>(x, 1, h.size, [&](auto strip) { return moved(strip.read(x), strip.read(normal)); });
  } else {
    along_a_side(1, h.size, [&](Index i) { x[i * stride] = moved(x[i * stride], normal[i]); });
  }
}

// Calls `use(count, index)` on groups of 4, 2 and 1 indices. The count is known when compiling.
template <class Use>
JAXSIMPLEX_INLINE void in_groups(Index index, Index end, Use use) {
  const Index rest = (end - index) % 4;
  for (; index + 4 <= end; index += 4) use(Known<4>{}, index);
  if (rest >= 2) use(Known<2>{}, end - rest);
  if (rest % 2 == 1) use(Known<1>{}, end - 1);
}

// Reflects `Count` columns together, so that their sums do not wait for each other.
template <Index Count, class V>
void reflect_together(const Reflection<V>& h, Matrix<V> x) {
  V overlap[Count];
  for (Index j = 0; j < Count; ++j) overlap[j] = x(0, j);
  along_a_side(1, h.size, [&](Index i) {
    for (Index j = 0; j < Count; ++j) overlap[j] += h.normal[i] * x(i, j);
  });
  for (Index j = 0; j < Count; ++j) x(0, j) -= overlap[j] *= h.weight;
  along_a_side(1, h.size, [&](Index i) {
    const V normal = h.normal[i];
    for (Index j = 0; j < Count; ++j) x(i, j) -= overlap[j] * normal;
  });
}

template <class Arithmetic, class V>
void reflect_columns(const Arithmetic& fl, const Reflection<V>& h, Matrix<V> x, Arena arena) {
  if (h.size == 1) return;
  Index j = 0;
  if constexpr (!Arithmetic::kEmulated && kInLanes<V>) {
    in_groups(0, x.columns,
              [&](auto count, Index column) { reflect_together<count>(h, x.corner(0, column)); });
  } else if (!Arithmetic::kEmulated && x.across == 1) {  // one set: its rows fill the vectors
    Pointer<V> overlap = arena.take<V>(x.columns);
    std::fill_n(overlap, x.columns, V{});
    for (Index i = 0; i < h.size; ++i) {
      const Pointer<V> row = x.at(i, 0);
      const V normal = h.weight * h.normal[i];
      for (j = 0; j < x.columns; ++j) overlap[j] += normal * row[j];
    }
    for (Index i = 0; i < h.size; ++i) {
      const Pointer<V> row = x.at(i, 0);
      const V normal = h.normal[i];
      for (j = 0; j < x.columns; ++j) row[j] -= normal * overlap[j];
    }
  } else {
    for (; j < x.columns; ++j) reflect(fl, h, x.at(0, j), x.down);
  }
}

// Successive reflections, each one entry shorter, which are applied in the two passes that one
// takes (the compact form of Schreiber and Van Loan, SIAM J. Sci. Stat. Comput. 10, 1989).
template <class V>
struct Panel {
  static constexpr Index kDepth = kPanelDepth<V>;

  // Reflection b has its normal in column b of `normals`, from the diagonal down.
  Panel(Matrix<V> given, Pointer<const V> given_weights) : normals(given) {
    for (Index b = 0; b < kDepth; ++b) {
      weights[b] = given_weights[b];
      for (Index c = 0; c < b; ++c) {
        couplings[b][c] = Hardware{}.dot(normals.at(b, c), normals.at(b, b), normals.rows - b);
      }
    }
  }

  // Reflects the first `Count` columns of x.
  template <Index Count>
  void reflect(Matrix<V> x) const {
    Strip<V> sums[kDepth][Count] = {};
    in_strips<V>(kDepth, x.rows, [&](auto strip) {
      for (Index j = 0; j < Count; ++j) {
        const Strip<V> own = strip.read(x.at(0, j));
        for (Index b = 0; b < kDepth; ++b) sums[b][j] += strip.read(normals.at(0, b)) * own;
      }
    });
    V shares[kDepth][Count];
    for (Index b = 0; b < kDepth; ++b) totals<V>(sums[b], shares[b]);
    JAXSIMPLEX_UNROLL for (Index j = 0; j < Count; ++j) {
      JAXSIMPLEX_UNROLL for (Index b = 0; b < kDepth; ++b) {
        V overlap = shares[b][j] + x(b, j);
        for (Index i = b + 1; i < kDepth; ++i) overlap += normals(i, b) * x(i, j);
        for (Index c = 0; c < b; ++c) overlap -= couplings[b][c] * shares[c][j];
        V entry = x(b, j) - (shares[b][j] = weights[b] * overlap);
        for (Index c = 0; c < b; ++c) entry -= shares[c][j] * normals(b, c);
        x(b, j) = entry;
      }
    }
    in_strips<V>(kDepth, x.rows, [&](auto strip) {
      Strip<V> normal[kDepth];
      for (Index b = 0; b < kDepth; ++b) normal[b] = strip.read(normals.at(0, b));
      for (Index j = 0; j < Count; ++j) {
        Strip<V> own = strip.read(x.at(0, j));
        for (Index b = 0; b < kDepth; ++b) own -= shares[b][j] * normal[b];
        strip.write(x.at(0, j), own);
      }
    });
  }

  Matrix<V> normals;
  // The couplings are the products of the normals.
  V weights[kDepth], couplings[kDepth][kDepth];
};

// The orthogonal matrix H₀·H₁·…, where each reflection acts on the last entries of a vector. An
// empty one changes nothing.
template <class V>
struct Orthogonal {
  // Normal j is column j, from the diagonal down.
  Matrix<V> normals;
  Pointer<V> weights;
  Index size;

  // The first entry on which reflection j acts.
  Index start(Index j) const { return size - normals.rows + j; }
  Reflection<V> operator[](Index j) const {
    return {weights[j], normals.at(j, j), normals.rows - j};
  }

  // Makes reflection j from the vector that is in its normal's place.
  template <class Arithmetic>
  Reflection<V> make(const Arithmetic& fl, Index j, V& image) const {
    const Reflection<V> made = reflection(fl, normals.at(j, j), normals.rows - j, image);
    weights[j] = made.weight;
    return made;
  }

  template <class Arithmetic>
  void apply(const Arithmetic& fl, Pointer<V> x) const {
    JAXSIMPLEX_UNROLL for (Index j = normals.columns - 1; j >= 0; --j)
        reflect(fl, (*this)[j], x + start(j));
  }

  template <class Arithmetic>
  void apply_transposed(const Arithmetic& fl, Pointer<V> x) const {
    JAXSIMPLEX_UNROLL for (Index j = 0; j < normals.columns; ++j)
        reflect(fl, (*this)[j], x + start(j));
  }

  // x becomes this matrix times x. If x is `upper` triangular, each reflection misses some of it.
  template <class Arithmetic>
  void multiply(const Arithmetic& fl, Matrix<V> x, bool upper, Arena arena) const {
    for (Index j = normals.columns - 1; j >= 0; --j) {
      reflect_columns(fl, (*this)[j], x.corner(start(j), upper ? start(j) : 0), arena);
    }
  }
};

// work = Q·R, for a tall or square matrix.
template <class V>
struct QR : Triangle<V> {
  using Triangle<V>::work, Triangle<V>::diagonal;

  template <class Arithmetic>
  JAXSIMPLEX_STAGE QR(const Arithmetic& fl, Matrix<V> matrix, Arena& arena)
      : Triangle<V>{matrix, arena.take<V>(matrix.columns)},
        q{matrix, arena.take<V>(work.columns), work.rows} {
    Index blocked = 0;
    if constexpr (!Arithmetic::kEmulated && kSavesPasses) {
      constexpr Index kDepth = kPanelDepth<V>;
      const Index most = std::min(work.columns - 2, work.rows - kMostRowsForOneReflection + 1);
      blocked = std::max<Index>(most, 0) / kDepth * kDepth;
      for (Index j = 0; j < blocked; j += kDepth) {
        for (Index b = j; b < j + kDepth; ++b) {
          const Reflection<V> h = q.make(fl, b, diagonal[b]);
          for (Index c = b + 1; c < j + kDepth; ++c) reflect(fl, h, work.at(b, c));
        }
        const Panel<V> panel(work.corner(j, j), q.weights + j);
        in_groups(j + kDepth, work.columns, [&](auto count, Index column) {
          panel.template reflect<count>(work.corner(j, column));
        });
      }
    }
    JAXSIMPLEX_UNROLL for (Index j = blocked; j < work.columns; ++j) {
      reflect_columns(fl, q.make(fl, j, diagonal[j]), work.corner(j, j + 1), arena);
    }
  }

  // The transposed pseudo-inverse, Q·R⁻ᵀ, from R⁻¹.
  template <class Arithmetic>
  Matrix<V> dual(const Arithmetic& fl, Matrix<V> inverse, Arena& arena) const {
    const Matrix<V> found = arena.columns<V>(work.rows, work.columns);
    fill(found, [&](Index i, Index j) { return i < work.columns ? inverse(j, i) : V{}; });
    q.multiply(fl, found, false, arena);
    return found;
  }

  Orthogonal<V> q;
};

// A matrix with the same singular values as `work`: its triangle if it is `shortened`, or itself.
template <class V>
struct Core {
  template <class Arithmetic>
  JAXSIMPLEX_INLINE Core(const Arithmetic& fl, Matrix<V> work, bool shortened, Arena& arena)
      : matrix(work) {
    if (!shortened) return;
    const QR<V> qr(fl, work, arena);
    matrix = qr.triangle(arena), outer = qr.q;
  }

  Matrix<V> matrix;
  // What was taken off.
  Orthogonal<V> outer{};
};

}  // namespace jaxsimplex::JAXSIMPLEX_ISA
