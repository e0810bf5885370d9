// Solving and bounding one block of sets, which has one set in each lane.
#pragma once

#include "bound.h"
#include "even_sets.h"
#include "rank_revealing.h"

namespace jaxsimplex::JAXSIMPLEX_ISA {

// A block of sets from `first`, and what its solve leaves for its bound.
template <class V>
struct Block {
  Index first, count;
  Loaded<V> loaded;
  V *rhs, *solution;
  // R⁻¹, for the sets that are `inverted`.
  Matrix<V> inverse;
  Mask<V> inverted{};
  V drift{}, condition{};
};

template <class V>
Block<V> load_block(const Task<Scalar<V>>& task, Index p, Index n, Index first, Index last,
                    Arena& arena) {
  return {first,
          std::min(kWidth<V>, last - first),
          Loaded<V>(task, p, n, first, arena),
          load_rhs<V>(task, task.rhs, p, 1, first, arena),
          arena.take<V>(n),
          arena.square<V>(std::min(p, n))};
}

// Stores what was found, and solves the sets that are left one at a time.
template <class Arithmetic, class V>
void finish_block(const Arithmetic& fl, const Task<Scalar<V>>& task, Block<V>& block,
                  const Attempt<V>& found, V status, Arena arena) {
  const Index n = block.loaded.matrix.columns, first = block.first;
  store(block.solution, n, block.count, task.solution + first * n);
  block.condition = found.condition;
  store(&block.condition, 1, block.count, task.condition + first);
  const auto store_statuses = [&](Index count) {
    for (Index i = 0; i < count; ++i) {
      task.status[first + i] = static_cast<std::int32_t>(lane(status, i));
    }
  };
  // A whole block's count is known, and its statuses become one vector.
  block.count == kWidth<V> ? store_statuses(kWidth<V>) : store_statuses(block.count);
  if (!any(!found.easy)) return;
  const V hard = found.easy ? V{} : splat<V>(1);
  for (Index i = 0; i < block.count; ++i) {
    if (lane(hard, i) == 0) continue;
    solve_carefully(fl, task, first + i, 0, arena);
    const Scalar<V>* solution = task.solution + (first + i) * n;
    for (Index j = 0; j < n; ++j) set_lane(block.solution[j], i, solution[j]);
    set_lane(block.condition, i, task.condition[first + i]);
  }
}

// In a short format some set of most blocks needs Jacobi, so those sets get blocks of their own.
template <class Arithmetic, class V>
constexpr bool kPutsOff = Arithmetic::kEmulated && kWidth<V> > 1;

// Each set takes the first path that suits it, so its neighbours cannot change its answer. Returns
// the sets that were put off.
template <class Arithmetic, class V>
Ranks<V> solve_block(const Arithmetic& fl, const Task<Scalar<V>>& task, Block<V>& block,
                     Arena arena) {
  const Matrix<V> matrix = block.loaded.matrix;
  const Index p = matrix.rows, n = matrix.columns;
  Attempt<V> found{block.solution, V{}, Mask<V>{}};
  if constexpr (!Arithmetic::kEmulated) {
    if (task.shared) {
      const Shared<const Scalar<V>> shared(task.shared, p, n);
      found = solve_nearby(shared, task.settings, matrix, block.rhs, block.solution, block.drift,
                           arena);
      if (p != n) found.easy &= !lost_row(block.loaded, arena);
    }
  }
  // `solve(sides, inverse)` serves the sets that no earlier path has solved.
  const auto try_path = [&](bool inverts, auto solve) {
    if (!any(!found.easy)) return;
    const bool first = !any(found.easy);
    V* solution = first ? block.solution : arena.take<V>(n);
    const Matrix<V> inverse = first ? block.inverse : arena.square<V>(block.inverse.rows);
    const Attempt<V> own = solve(Sides<V>{block.rhs, solution}, inverse);
    if (!first) fill_in(found.easy, block.solution, solution, n);
    if (!first && inverts) fill_in(block.inverted, block.inverse, inverse);
    found.condition = found.easy ? found.condition : own.condition;
    const Mask<V> solved = own.easy & is_finite_pair(block.rhs, p, solution, n) & !found.easy;
    found.easy |= solved;
    if (inverts) block.inverted |= solved;
  };
  if constexpr (!Arithmetic::kEmulated && kWidth<V> > 1) {
    if (p != n && suits_gram(p, n)) {
      try_path(true, [&](Sides<V> sides, Matrix<V> inverse) {
        return solve_if_well_conditioned(task.settings, block.loaded, sides, inverse, arena);
      });
    }
  }
  try_path(!task.settings.svd && !Arithmetic::kEmulated, [&](Sides<V> sides, Matrix<V> inverse) {
    return solve_directly(fl, task.settings, block.loaded, sides, inverse, arena);
  });

  V status{};
  Ranks<V> ranks;
  if constexpr (Arithmetic::kEmulated) {
    ranks = rank_even_sets(fl, task.settings, block.loaded, block.rhs, found, arena);
    if constexpr (kPutsOff<Arithmetic, V>) {
      found.easy |= ranks.chosen;
    } else if (any(ranks.chosen)) {
      status = solve_even_sets(fl, task.settings, matrix, block.rhs, ranks, found, arena);
    }
  }
  finish_block(fl, task, block, found, status, arena);
  return ranks;
}

template <class V>
void bound_block(const Task<Scalar<V>>& task, Block<V> block, Arena arena) {
  using T = Scalar<V>;
  Matrix<V> matrix = block.loaded.matrix;
  V scale = block.loaded.scale;
  const Index p = matrix.rows, n = matrix.columns, first = block.first;
  const Enclosure<T>& given = task.enclosure;
  // A short format solved a rounded copy of the system.
  const bool same = given.matrix.data == task.matrix.data && given.rhs.data == task.rhs.data;
  if (!same) {
    matrix.data = load<V>(given.matrix, p * n, first, arena);
    scale = reciprocal_of_binade(binade(largest(matrix.data, p * n)));
    block.rhs = load<V>(given.rhs, p, first, arena);
  }
  const Enclosed<V> sets = enclose(given, matrix, block.rhs, block.solution, first, arena);
  V bound = splat<V>(kInfinity<V>);
  if (task.shared && same) {
    bound = borrowed_bound(Shared<const T>(task.shared, p, n), given, sets, block.drift, arena);
  }
  const Mask<V> borrowed = is_finite(bound);
  if (any(!borrowed)) {
    const V own =
        own_bound(given, sets, scale, block.inverse, same ? block.inverted : Mask<V>{}, arena);
    bound = borrowed ? bound : own;
  }
  // Balancing gains nothing for a well-conditioned set, and does not change an even one.
  Mask<V> final = borrowed | (is_finite(bound) & (block.condition < 1 / sqrt(kEps<T>)));
  if (any(!final)) final |= is_finite(bound) & is_even(matrix);
  store(&bound, 1, block.count, task.bound + first);
  if (!any(!final)) return;
  const V uneven = final ? V{} : splat<V>(1);
  for (Index i = 0; i < block.count; ++i) {
    if (lane(uneven, i) == 0) continue;
    task.bound[first + i] = balanced_bound(task, first + i, lane(bound, i), arena);
  }
}

// Solves a vector's worth of the sets that were put off, as one block.
template <class V, class Arithmetic>
void solve_gathered(const Arithmetic& fl, const Task<Scalar<V>>& task, const Index* sets,
                    Index count, Ranks<V> ranks, Arena arena) {
  using T = Scalar<V>;
  const Index p = task.p, n = task.n;
  Task<T> own = task;
  for (Batch<T>* batch : {&own.matrix, &own.nominal, &own.rhs}) {
    const Index entries = batch == &own.rhs ? p : p * n;
    T* copy = arena.take<T>(count * entries);
    for (Index i = 0; i < count; ++i) std::copy_n(batch->of(sets[i]), entries, copy + i * entries);
    *batch = {copy, count, entries};
  }
  own.solution = arena.take<T>(count * n), own.condition = arena.take<T>(count);
  own.status = arena.take<std::int32_t>(count);
  Arena inner = arena;
  Block<V> block = load_block<V>(own, p, n, 0, count, inner);
  V place{};
  for (Index i = 0; i < kWidth<V>; ++i) place[i] = static_cast<T>(i);
  ranks.chosen = place < splat<V>(count);
  std::fill_n(block.solution, n, V{});
  Attempt<V> found{block.solution, V{}, Mask<V>{}};
  const V status =
      solve_even_sets(fl, task.settings, block.loaded.matrix, block.rhs, ranks, found, inner);
  finish_block(fl, own, block, found, status, inner);
  for (Index i = 0; i < count; ++i) {
    std::copy_n(own.solution + i * n, n, task.solution + sets[i] * n);
    task.condition[sets[i]] = own.condition[i], task.status[sets[i]] = own.status[i];
    if (!task.bound) continue;
    inner = arena;
    Block<T> single = load_block<T>(task, p, n, sets[i], sets[i] + 1, inner);
    single.solution = own.solution + i * n, single.condition = own.condition[i];
    bound_block(task, single, inner);
  }
}

}  // namespace jaxsimplex::JAXSIMPLEX_ISA
