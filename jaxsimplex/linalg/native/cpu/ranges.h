// Solving a range of sets in the hardware's format, a block of lanes at a time.
#pragma once

#include "../src/block.h"
#include "routines.h"
#include "workspace.h"

namespace jaxsimplex::JAXSIMPLEX_ISA {

// single_sets.cc compiles these once for all.
extern template void solve_carefully(const Hardware&, const Task<float>&, Index, Index, Arena);
extern template void solve_carefully(const Hardware&, const Task<double>&, Index, Index, Arena);
extern template float balanced_bound(const Task<float>&, Index, float, Arena);
extern template double balanced_bound(const Task<double>&, Index, double, Arena);
extern template Bidiagonal<float> reduced(Matrix<float>, Arena&);
extern template Bidiagonal<double> reduced(Matrix<double>, Arena&);
// And sets.cc these.
extern template Bidiagonal<Lanes<float>> reduced(Matrix<Lanes<float>>, Arena&);
extern template Bidiagonal<Lanes<double>> reduced(Matrix<Lanes<double>>, Arena&);

template <class V>
void solve_range(const Task<Scalar<V>>& task, Index p, Index n, Index first, Index last) {
  const Workspace<V> memory(p, n);
  for (; first < last; first += kWidth<V>) {
    solve_sets<V>(Hardware{}, task, p, n, first, last, memory.arena());
  }
}

template <class V>
void solve_in_hardware(const Task<Scalar<V>>& task, Index first, Index last) {
  if (task.fields == 1) return solve_range<V>(task, task.p, task.n, first, last);
  const Workspace<V> memory(task.p, task.n, task.fields);
  for (; first < last; first += kWidth<V>) solve_fields<V>(task, first, last, memory.arena());
}

template <class V>
void extremes_of_range(const Spectra<Scalar<V>>& task, Index first, Index last) {
  const Workspace<V> memory(task.p, task.n);
  for (; first < last; first += kWidth<V>) find_extremes<V>(task, first, last, memory.arena());
}

}  // namespace jaxsimplex::JAXSIMPLEX_ISA
