// A task's systems: as they were given, or formed here from points, steps and values, which saves
// XLA writing them out. `rows` and `differences` in simplex/linear_system.py are the definition.
#pragma once

#include "arithmetic.h"
#include "strips.h"

namespace jaxsimplex::JAXSIMPLEX_ISA {

// Entries of a matrix, and the same before their points were rounded.
template <class V>
using Entries = std::pair<Strip<V>, Strip<V>>;

// The size of a centred pair's step, once its point farther from zero has been rounded.
template <class V>
JAXSIMPLEX_INLINE V centred_reach(V x, V step) {
  return (abs(x) + abs(step)) - abs(x);
}

// The paper's k² for a pair's steps: the ratio of their squared lengths, or 0 without a forward
// one.
template <class V>
V squared_stretch(Pointer<const V> forward, Pointer<const V> backward, Index n) {
  const V scale = reciprocal_of_binade(binade(largest(forward, n)));
  V ahead{}, behind{};
  for (Index j = 0; j < n; ++j) {
    const V a = forward[j] * scale, b = backward[j] * scale;
    ahead += a * a, behind += b * b;
  }
  return ahead == 0 ? V{} : behind / ahead;
}

// Without a forward step the pair has no second-order form, so its row is dropped.
template <class V>
JAXSIMPLEX_INLINE V adapted_entry(V stretch, V forward, V backward) {
  return stretch * forward + ((stretch == 0) & is_finite(backward) ? V{} : backward);
}

// The rows of adapted pairs from x, and each pair's squared stretch.
template <class V, class Use>
JAXSIMPLEX_INLINE void read_adapted(const Task<Scalar<V>>& task, Pointer<const V> x, Index p,
                                    Index n, Index first, Pointer<V> stretches, Arena arena,
                                    Use use) {
  const Matrix<V> steps = by_rows(load<V>(task.nominal, p * n, first, arena), p, n);
  const Matrix<V> reflections = by_rows(load<V>(task.reflections, p * n, first, arena), p, n);
  const Pointer<V> forward = arena.take<V>(n), backward = arena.take<V>(n);
  for (Index i = 0; i < p; ++i) {
    for (Index j = 0; j < n; ++j) {
      forward[j] = flushed((x[j] + steps(i, j)) - x[j]);
      backward[j] = flushed(x[j] - (x[j] - reflections(i, j)));
    }
    const V real = stretches[i] = squared_stretch<V>(forward, backward, n);
    const V asked = squared_stretch<V>(steps.at(i, 0), reflections.at(i, 0), n);
    in_strips<V>(0, n, [&](auto strip) JAXSIMPLEX_IN_PLACE {
      const auto entry = [&](V stretch, Pointer<V> ahead, Pointer<V> behind) {
        return adapted_entry(stretch - Strip<V>{}, strip.read(ahead), strip.read(behind));
      };
      use(strip, i * n,
          {entry(real, forward, backward), entry(asked, steps.at(i, 0), reflections.at(i, 0))});
    });
  }
}

// `known` is the entry if the system is given, and otherwise the origin's coordinate.
template <Form kForm, class V>
JAXSIMPLEX_INLINE std::pair<V, V> entry_of(V known, V step) {
  if constexpr (kForm == kGiven) return {known, step};
  if constexpr (kForm == kOneSided) return {(known + step) - known, step};
  const V reach = with_sign(centred_reach(known, step), step);
  return {(known + reach) - (known - reach), 2 * step};
}

template <Form kForm, class V, class Use>
JAXSIMPLEX_INLINE void read_entries(const Task<Scalar<V>>& task, Pointer<const V> known, Index p,
                                    Index n, Index first, Arena arena, Use use) {
  if constexpr (kInLanes<V>) {
    Index column = 0;
    const auto place = [&](Index e) -> Index {
      if constexpr (kForm == kGiven) return e;
#if !defined(JAXSIMPLEX_CUDA)
      // A remainder is quicker than a counter only if the size is fixed.
      if (__builtin_constant_p(n)) return static_cast<std::size_t>(e) % n;
#endif
      return std::exchange(column, column + 1 < n ? column + 1 : 0);
    };
    for_each_entry<V>(task.nominal, p * n, first, arena, [&](Index e, V step) {
      use(WholeStrip<V>{e}, 0, entry_of<kForm>(known[place(e)], step));
    });
  } else {
    const Pointer<V> steps = load<V>(task.nominal, p * n, first, arena);
    for (Index e = 0; e < p * n; e += n) {
      const Pointer<const V> own = kForm == kGiven ? known + e : known;
      in_strips<V>(0, n, [&](auto strip) {
        use(strip, e, entry_of<kForm>(strip.read(own), strip.read(steps + e)));
      });
    }
  }
}

// The one place that chooses between a given matrix and a formed one. It calls `use(strip, start,
// entries)` for strips of the matrix's entries from `start` on.
template <class V, class Use>
JAXSIMPLEX_INLINE void read_matrix(const Task<Scalar<V>>& task, Index p, Index n, Index first,
                                   Pointer<V> stretches, Arena arena, Use use) {
  const Pointer<V> known = task.form == kGiven ? load<V>(task.matrix, p * n, first, arena)
                                               : load<V>(task.origin, n, first, arena);
  if (task.form == kGiven) return read_entries<kGiven, V>(task, known, p, n, first, arena, use);
  if (task.form == kCentred) return read_entries<kCentred, V>(task, known, p, n, first, arena, use);
  if (task.form == kAdapted)
    return read_adapted<V>(task, known, p, n, first, stretches, arena, use);
  read_entries<kOneSided, V>(task, known, p, n, first, arena, use);
}

template <class V>
JAXSIMPLEX_APART void read_nominal(const Task<Scalar<V>>& task, Index first, Matrix<V> into,
                                   Arena arena) {
  const Pointer<V> stretches = arena.take<V>(into.rows);
  read_matrix<V>(
      task, into.rows, into.columns, first, stretches, arena,
      [&](auto strip, Index start, Entries<V> own) { strip.write(into.data + start, own.second); });
}

// A block's matrices, and what is measured while they are read.
template <class V>
struct Loaded {
  JAXSIMPLEX_STAGE Loaded(const Task<Scalar<V>>& given, Index p, Index n, Index start, Arena& arena)
      : task(&given), first(start), matrix(arena.rows<V>(p, n)), stretches(arena.take<V>(p)) {
    const Pointer<V> entries = matrix.data;
    Strip<V> top{}, most{}, sum{};
    read_matrix<V>(given, p, n, first, stretches, arena,
                   [&](auto strip, Index from, Entries<V> own) JAXSIMPLEX_IN_PLACE {
                     const Strip<V> change = own.first - own.second;
                     strip.write(entries + from, flushed(own.first)),
                         top = max(abs(own.first), top);
                     most = max(abs(change), most), sum += change * change;
                   });
    const auto count = static_cast<Scalar<V>>(p * n);
    scale = reciprocal_of_binade(binade(greatest<V>(top)));
    // The first of these limits serves where the squares have left the range.
    moved = min(greatest<V>(most) * sqrt(count), sqrt(total<V>(sum) + count * kTiny<V>)) * scale;
  }

  // The matrix before its points were rounded. It is seldom needed, so it is read again.
  Matrix<V> nominal(Arena& arena) const {
    const Matrix<V> found = arena.rows<V>(matrix.rows, matrix.columns);
    read_nominal(*task, first, found, arena);
    return found;
  }

  // The right sides of `fields` fields. Unless the systems are given, `given` has their values.
  Pointer<V> right_sides(const Batch<Scalar<V>>& given, Index fields, Index start,
                         Arena& arena) const {
    const Index p = matrix.rows;
    if (task->form == kGiven) return load<V>(given, fields * p, start, arena);
    const Pointer<V> rhs = arena.take<V>(fields * p);
    const auto subtract = [&](Index points, auto difference) {
      Arena inner = arena;
      const Pointer<V> values = load<V>(given, fields * points, start, inner);
      for (Index f = 0; f < fields; ++f) {
        for (Index i = 0; i < p; ++i) rhs[f * p + i] = flushed(difference(values + f * points, i));
      }
    };
    // With two calls the count of points is fixed wherever p is.
    if (task->form == kOneSided) {
      subtract(1 + p, [](Pointer<V> values, Index i) { return values[1 + i] - values[0]; });
    } else {
      subtract(1 + 2 * p, [&](Pointer<V> values, Index i) {
        const V centre = values[0], plus = values[1 + i], minus = values[1 + p + i];
        if (task->form == kCentred) return plus - minus;
        // Where k = 1 the centre's weight is zero, and its value may be missing.
        return stretches[i] == 1 ? plus - minus : stretches[i] * (plus - centre) - (minus - centre);
      });
    }
    return rhs;
  }

  const Task<Scalar<V>>* task;
  Index first;
  Matrix<V> matrix;
  // Only for adapted pairs.
  Pointer<V> stretches;
  // The power of two that brings the largest entry near 1. With it, at least the Frobenius norm of
  // what rounding changed; or NaN, if an entry is not finite.
  V scale, moved;
};

}  // namespace jaxsimplex::JAXSIMPLEX_ISA
