// Small square sets, with the whole fast path compiled again for each size.
#include "ranges.h"

namespace jaxsimplex::JAXSIMPLEX_ISA {

template <class T>
bool solve_at_fixed_size(const Task<T>& task, Index first, Index last) {
  return task.p == task.n && task.fields == 1 && at_fixed_size(task.n, [&](Index size) {
           solve_range<Lanes<T>>(task, size, size, first, last);
         });
}

template bool solve_at_fixed_size(const Task<float>&, Index, Index);
template bool solve_at_fixed_size(const Task<double>&, Index, Index);

}  // namespace jaxsimplex::JAXSIMPLEX_ISA
