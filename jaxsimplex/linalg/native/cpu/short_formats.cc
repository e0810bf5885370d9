// Solving with every operation rounded to a format that is shorter than the hardware's.
#include "ranges.h"

namespace jaxsimplex::JAXSIMPLEX_ISA {

// A bound is found in the hardware's format, for which other files compile it.
extern template void bound_block(const Task<float>&, const Block<float>&, Arena);
extern template void bound_block(const Task<double>&, const Block<double>&, Arena);
extern template void bound_block(const Task<float>&, const Block<Lanes<float>>&, Arena);
extern template void bound_block(const Task<double>&, const Block<Lanes<double>>&, Arena);

namespace {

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
  Block<V> block(own, p, n, 0, count, inner);
  ranks.chosen = lane_numbers<V>() < splat<V>(count);
  std::fill_n(block.solution, n, V{});
  Attempt<V> found{block.solution, V{}, Mask<V>{}};
  const V status =
      solve_even_sets(fl, task.settings, block.loaded.matrix, block.rhs, ranks, found, inner);
  finish_block(fl, own, block, found, status, inner);
  for (Index i = 0; i < count; ++i) {
    std::copy_n(own.solution + i * n, n, task.solution + sets[i] * n);
    task.condition[sets[i]] = own.condition[i], task.status[sets[i]] = own.status[i];
    if (!task.bounded()) continue;
    inner = arena;
    Block<T> single(task, p, n, sets[i], sets[i] + 1, inner);
    single.solution = own.solution + i * n, single.condition = own.condition[i];
    bound_block(task, single, inner);
  }
}

template <class V, class Arithmetic>
void solve_rounded(const Arithmetic& fl, const Task<Scalar<V>>& task, Index first, Index last) {
  const Workspace<V> memory(task.p, task.n);
  [[maybe_unused]] Index waiting[kWidth<V>], count = 0;
  [[maybe_unused]] Ranks<V> kept;
  for (; first < last; first += kWidth<V>) {
    [[maybe_unused]] const Ranks<V> ranks =
        solve_sets<V>(fl, task, task.p, task.n, first, last, memory.arena());
    if constexpr (kPutsOff<Arithmetic, V>) {
      for (Index i = 0; i < std::min(kWidth<V>, last - first); ++i) {
        if (ranks.chosen[i]) {
          kept.real[count] = ranks.real[i], kept.intended[count] = ranks.intended[i];
          waiting[count++] = first + i;
        }
        if (count == kWidth<V> || (count > 0 && first + i + 1 == last)) {
          solve_gathered<V>(fl, task, waiting, std::exchange(count, 0), kept, memory.arena());
        }
      }
    }
  }
}

}  // namespace

template <class T>
void solve_in_short_format(const Task<T>& task, Index first, Index last) {
  const auto run = [&](const auto& fl) {
    in_lanes_if_small<T>(task.p * task.n,
                         [&](auto zero) { solve_rounded<decltype(zero)>(fl, task, first, last); });
  };
  if constexpr (std::is_same_v<T, float>) {
    if (can_split<T>(task.settings)) return run(Emulated<T, true>(task.settings));
  }
  run(Emulated<T>(task.settings));
}

template void solve_in_short_format(const Task<float>&, Index, Index);
template void solve_in_short_format(const Task<double>&, Index, Index);

}  // namespace jaxsimplex::JAXSIMPLEX_ISA
