// Regressions, for `fit` and the gradient operator.
#include "../src/regression.h"
#include "ranges.h"

namespace jaxsimplex::JAXSIMPLEX_ISA {

template <class T>
void regress(const Regression<T>& task, Index first, Index last) {
  const Index sides = task.rhs ? task.fields : 0;
  in_lanes_if_small<T>(task.p * std::max<Index>(task.n, sides / 4), [&](auto zero) {
    using V = decltype(zero);
    const Workspace<V> memory(task.p, task.n, sides);
    const auto run = [&](const auto& fl) {
      for (; first < last; first += kWidth<V>) {
        regress_block<V>(fl, task, first, std::min(kWidth<V>, last - first), memory.arena());
      }
    };
    task.settings.template emulated<T>() ? run(Emulated<T>(task.settings)) : run(Hardware{});
  });
}

template void regress(const Regression<float>&, Index, Index);
template void regress(const Regression<double>&, Index, Index);

}  // namespace jaxsimplex::JAXSIMPLEX_ISA
