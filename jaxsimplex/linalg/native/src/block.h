// Solving and bounding one block of sets, which has one set in each lane.
#pragma once

#include "bound.h"
#include "even_sets.h"
#include "rank_revealing.h"

namespace jaxsimplex::JAXSIMPLEX_ISA {

// A block of sets from `first`, and what its solve leaves for its bound.
template <class V>
struct Block {
  JAXSIMPLEX_INLINE Block(const Task<Scalar<V>>& task, Index p, Index n, Index start, Index last,
                          Arena& arena)
      : first(start),
        count(std::min(kWidth<V>, last - first)),
        loaded(task, p, n, first, arena),
        rhs(loaded.right_sides(task.rhs, 1, first, arena)),
        solution(arena.take<V>(n)),
        inverse(arena.square<V>(std::min(p, n))) {}
  // NVRTC copies so large a structure with a loop, after which it no longer knows the sizes.
  Block(const Block&) = delete;

  Index first, count;
  Loaded<V> loaded;
  Pointer<V> rhs, solution;
  // R⁻¹, for the sets that are `inverted`.
  Matrix<V> inverse;
  Mask<V> inverted{};
  V drift{}, condition{};
};

template <class Arithmetic, class T>
void solve_hard([[maybe_unused]] const Arithmetic& fl, const Task<T>& task, Index set, Index field,
                [[maybe_unused]] Arena arena) {
  if constexpr (kEasyOnly) {
    task.status[set * task.fields + field] = kPending;
  } else {
    solve_carefully(fl, task, set, field, arena);
  }
}

// Stores what was found, and solves the sets that are left one at a time.
template <class Arithmetic, class V>
void finish_block(const Arithmetic& fl, const Task<Scalar<V>>& task, Block<V>& block,
                  const Attempt<V>& found, V status, Arena arena) {
  const Index n = block.loaded.matrix.columns, first = block.first;
  store<V>(block.solution, n, block.count, task.solution + first * n);
  block.condition = found.condition;
  store_one(found.condition, block.count, task.condition + first);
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
    solve_hard(fl, task, first + i, 0, arena);
    if constexpr (kEasyOnly) continue;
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
JAXSIMPLEX_STAGE Ranks<V> solve_block(const Arithmetic& fl, const Task<Scalar<V>>& task,
                                      Block<V>& block, Arena arena) {
  const Matrix<V> matrix = block.loaded.matrix;
  const Index p = matrix.rows, n = matrix.columns;
  Attempt<V> found{block.solution, V{}, Mask<V>{}};
  if constexpr (!Arithmetic::kEmulated && !kOnCuda) {
    if (task.shared) {
      const Shared<const Scalar<V>> shared(task.shared, p, n);
      found = solve_nearby(shared, task.settings, matrix, block.rhs, block.solution, block.drift,
                           arena);
      if (p != n) found.easy &= !lost_row(block.loaded, arena);
    }
  }
  // `solve(sides, inverse)` serves the sets that no earlier path has solved.
  const auto try_path = [&](bool inverts, auto solve) JAXSIMPLEX_WITH_STAGES {
    if (!any(!found.easy)) return;
    const bool first = kWidth<V> == 1 || !any(found.easy);
    Pointer<V> solution = first ? block.solution : arena.take<V>(n);
    const Matrix<V> inverse = first ? block.inverse : arena.square<V>(block.inverse.rows);
    const Attempt<V> own = solve(Sides<V>{block.rhs, solution}, inverse);
    if (!first) fill_in(found.easy, block.solution, solution, n);
    if (!first && inverts) fill_in(block.inverted, block.inverse, inverse);
    found.condition = found.easy ? found.condition : own.condition;
    const Mask<V> solved = own.easy & is_finite_pair(block.rhs, p, solution, n) & !found.easy;
    found.easy |= solved;
    if (inverts) block.inverted |= solved;
  };
  if constexpr (!Arithmetic::kEmulated && kInLanes<V> && kSavesPasses) {
    if (p != n && suits_gram(p, n)) {
      try_path(true, [&](Sides<V> sides, Matrix<V> inverse) JAXSIMPLEX_WITH_STAGES {
        return solve_if_well_conditioned(task.settings, block.loaded, sides, inverse, arena);
      });
    }
  }
  try_path(!task.settings.svd && !Arithmetic::kEmulated,
           [&](Sides<V> sides, Matrix<V> inverse) JAXSIMPLEX_WITH_STAGES {
             return solve_directly(fl, task.settings, block.loaded, sides, inverse, arena);
           });

  V status{};
  Ranks<V> ranks;
  if constexpr (Arithmetic::kEmulated && !kEasyOnly) {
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
JAXSIMPLEX_STAGE void bound_block(const Task<Scalar<V>>& task, const Block<V>& block, Arena arena) {
  using T = Scalar<V>;
  Matrix<V> matrix = block.loaded.matrix;
  V scale = block.loaded.scale;
  Pointer<V> rhs = block.rhs;
  const Index p = matrix.rows, n = matrix.columns, first = block.first;
  const Enclosure<T>& given = task.enclosure;
  // A short format solved a rounded copy of the system.
  const bool same = !given.matrix;
  if (!same) {
    matrix.data = load<V>(given.matrix, p * n, first, arena);
    scale = reciprocal_of_binade(binade(largest(matrix.data, p * n)));
    rhs = load<V>(given.rhs, p, first, arena);
  }
  const Enclosed<V> sets = enclose(given, matrix, rhs, block.solution, first, arena);
  V bound = splat<V>(kInfinity<V>);
  if constexpr (!kOnCuda) {
    if (task.shared && same) {
      bound = borrowed_bound(Shared<const T>(task.shared, p, n), given, sets, block.drift, arena);
    }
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
  store_one(bound, block.count, task.bound + first);
  if (!any(!final)) return;
  const V uneven = final ? V{} : splat<V>(1);
  for (Index i = 0; i < block.count; ++i) {
    if (lane(uneven, i) == 0) continue;
    if constexpr (kEasyOnly) {
      task.status[first + i] = kPending;
    } else {
      task.bound[first + i] = balanced_bound(task, first + i, lane(bound, i), arena);
    }
  }
}

// Solves the sets from `first`, as many as V has lanes, and returns those that were put off.
template <class V, class Arithmetic>
JAXSIMPLEX_STAGE Ranks<V> solve_sets(const Arithmetic& fl, const Task<Scalar<V>>& task, Index p,
                                     Index n, Index first, Index last, Arena arena) {
  Block<V> block(task, p, n, first, last, arena);
  const Ranks<V> ranks = solve_block(fl, task, block, arena);
  if constexpr (kHasBounds) {
    if (task.bounded()) bound_block(task, block, arena);
  }
  return ranks;
}

// Likewise for sets with several right sides, which are factorised once.
template <class V>
JAXSIMPLEX_STAGE void solve_fields(const Task<Scalar<V>>& task, Index first, Index last,
                                   Arena arena) {
  const Index n = task.n, fields = task.fields, count = std::min(kWidth<V>, last - first);
  const Loaded<V> loaded(task, task.p, n, first, arena);
  const Sides<V> sides{loaded.right_sides(task.rhs, fields, first, arena),
                       arena.take<V>(fields * n), fields};
  const Attempt<V> found = solve_together(task.settings, loaded, sides, arena);
  store<V>(sides.solution, fields * n, count, task.solution + first * fields * n);
  for (Index f = 0; f < fields; ++f) {
    // A value that is not finite spreads to its whole solution.
    const Mask<V> finite = all_finite(sides.solution + f * n, n);
    const V hard = (found.easy & finite) ? V{} : splat<V>(1);
    for (Index i = 0; i < count; ++i) {
      task.condition[(first + i) * fields + f] = lane(found.condition, i);
      task.status[(first + i) * fields + f] = kOk;
      if (lane(hard, i) != 0) solve_hard(Hardware{}, task, first + i, f, arena);
    }
  }
}

template <class V>
void find_extremes(const Spectra<Scalar<V>>& task, Index first, Index last, Arena arena) {
  const Index p = task.p, n = task.n;
  const Pointer<V> entries = load<V>(task.matrix, p * n, first, arena);
  const V unit = binade(largest(entries, p * n));
  const V factor = all_finite(entries, p * n) ? unit : splat<V>(Limits<V>::quiet_NaN());
  for (Index e = 0; e < p * n; ++e) entries[e] *= reciprocal_of_binade(unit);
  const Extremes<V> found = extremes_of(by_rows(entries, p, n), arena);
  const V both[] = {found.top * factor, (found.top > 0 ? found.bottom : V{}) * factor};
  store<V>(both, 2, std::min(kWidth<V>, last - first), task.extremes + 2 * first);
}

}  // namespace jaxsimplex::JAXSIMPLEX_ISA
