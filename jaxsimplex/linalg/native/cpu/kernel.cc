// The table of one instruction set's routines, and those that are quick to compile.
#include "../src/fixed_sizes.h"
#include "gathered.h"
#include "ieee.h"
#include "routines.h"
#include "step_measures.h"
#include "workspace.h"

namespace jaxsimplex::JAXSIMPLEX_ISA {
namespace {

template <class T>
void solve(const Task<T>& task, Index first, Index last) {
  if (task.settings.template emulated<T>()) return solve_in_short_format(task, first, last);
  if (solve_at_fixed_size(task, first, last)) return;
  in_lanes_if_small<T>(task.p * task.n,
                       [&](auto zero) { solve_in_hardware<decltype(zero)>(task, first, last); });
}

template <class T>
void extremes(const Spectra<T>& task, Index first, Index last) {
  in_lanes_if_small<T>(task.p * task.n,
                       [&](auto zero) { extremes_of_range<decltype(zero)>(task, first, last); });
}

template <class T>
void measure_steps(const Steps<T>& steps, Index first, Index last) {
  in_lanes_if_small<T>(steps.p * steps.n, [&](auto zero) {
    using V = decltype(zero);
    const Workspace<V> memory(steps.p, steps.n);
    fixed_if_possible<V>(steps.n, [&](Index n) {
      for (Index set = first; set < last; set += kWidth<V>) {
        measure_block<V>(steps, steps.p, n, set, std::min(kWidth<V>, last - set), memory.arena());
      }
    });
  });
}

template <class T>
void multiply(const Gathered<T>& task, Index first, Index last) {
  const FlushSubnormals flush;
  multiply_gathered(task, first, last);
}

template <class T>
Kernel<T> kernel() {
  return {solve<T>, extremes<T>, factorise<T>, measure_steps<T>, regress<T>, multiply<T>};
}

}  // namespace

Kernels kernels() { return {kernel<float>(), kernel<double>(), arithmetic_is_sound}; }

}  // namespace jaxsimplex::JAXSIMPLEX_ISA
