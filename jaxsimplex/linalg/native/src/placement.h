// A task's systems: as they were given, or formed here from points, steps and values, which saves
// XLA writing them out. `place` and `differences` in simplex/linear_system.py are the definition.
#pragma once

#include "transposition.h"

namespace jaxsimplex::JAXSIMPLEX_ISA {

// The size of a centred pair's step, once its point farther from zero has been rounded.
template <class V>
[[gnu::always_inline]] inline V centred_reach(V x, V step) {
  return (abs(x) + abs(step)) - abs(x);
}

// The one place that chooses between a given matrix and a formed one. It calls `use(e, entry,
// nominal)`, where the last is the entry as it was before its points were rounded.
template <class V, class Use>
void read_matrix(const Task<Scalar<V>>& task, Index p, Index n, Index first, Arena arena, Use use) {
  const bool given = !task.origin.data;
  const V* known = load<V>(given ? task.matrix : task.origin, given ? p * n : n, first, arena);
  const auto read = [&](auto each) { for_each_entry<V>(task.nominal, p * n, first, arena, each); };
  // A remainder is quicker than a counter only if the size is fixed.
  Index column = 0;
  const auto origin = [&](Index e) {
    if (__builtin_constant_p(n)) return known[static_cast<std::size_t>(e) % n];
    return known[std::exchange(column, column + 1 < n ? column + 1 : 0)];
  };
  if (given) {
    read([&](Index e, V nominal) { use(e, known[e], nominal); });
  } else if (task.centred) {
    read([&](Index e, V step) {
      const V x = origin(e), reach = with_sign(centred_reach(x, step), step);
      use(e, (x + reach) - (x - reach), 2 * step);
    });
  } else {
    read([&](Index e, V step) {
      const V x = origin(e);
      use(e, (x + step) - x, step);
    });
  }
}

// The right sides of `fields` fields. `given` has their values, if the task has an origin.
template <class V>
V* load_rhs(const Task<Scalar<V>>& task, const Batch<Scalar<V>>& given, Index p, Index fields,
            Index first, Arena& arena) {
  if (!task.origin.data) return load<V>(given, fields * p, first, arena);
  V* rhs = arena.take<V>(fields * p);
  const auto subtract = [&](bool centred) {
    Arena inner = arena;
    const Index points = point_count(p, centred);
    const V* values = load<V>(given, fields * points, first, inner);
    for (Index f = 0; f < fields; ++f, values += points) {
      for (Index i = 1; i <= p; ++i) rhs[f * p + i - 1] = values[i] - values[centred ? p + i : 0];
    }
  };
  // With two calls the count of points is fixed wherever p is.
  task.centred ? subtract(true) : subtract(false);
  return rhs;
}

// A block's matrices, and what is measured while they are read.
template <class V>
struct Loaded {
  Loaded(const Task<Scalar<V>>& given, Index p, Index n, Index start, Arena& arena)
      : task(&given), first(start), matrix(arena.rows<V>(p, n)) {
    V top{}, most{}, sum{}, *entries = matrix.data;
    read_matrix<V>(given, p, n, first, arena, [&](Index e, V entry, V nominal) {
      const V change = entry - nominal;
      entries[e] = entry, top = max(abs(entry), top);
      most = max(abs(change), most), sum += change * change;
    });
    const auto count = static_cast<Scalar<V>>(p * n);
    scale = reciprocal_of_binade(binade(top));
    // The first of these limits serves where the squares have left the range.
    moved = min(most * sqrt(count), sqrt(sum + count * kTiny<V>)) * scale;
  }

  // The matrix before its points were rounded. It is seldom needed, so it is read again.
  [[gnu::noinline]] Matrix<V> nominal(Arena& arena) const {
    const Matrix<V> found = arena.rows<V>(matrix.rows, matrix.columns);
    read_matrix<V>(*task, found.rows, found.columns, first, arena,
                   [&](Index e, V, V entry) { found.data[e] = entry; });
    return found;
  }

  const Task<Scalar<V>>* task;
  Index first;
  Matrix<V> matrix;
  // The power of two that brings the largest entry near 1. With it, at least the Frobenius norm of
  // what rounding changed; or NaN, if an entry is not finite.
  V scale, moved;
};

}  // namespace jaxsimplex::JAXSIMPLEX_ISA
