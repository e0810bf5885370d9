// One set at a time in the hardware's formats: a large one, a hard one, or one that many share.
#include "ranges.h"

namespace jaxsimplex::JAXSIMPLEX_ISA {

template <class T>
void factorise(const T* matrix, Index p, Index n, T* shared) {
  const Workspace<T> memory(p, n);
  factorise_shared(matrix, p, n, shared, memory.arena());
}

template void factorise(const float*, Index, Index, float*);
template void factorise(const double*, Index, Index, double*);
template void solve_in_hardware<float>(const Task<float>&, Index, Index);
template void solve_in_hardware<double>(const Task<double>&, Index, Index);
template void extremes_of_range<float>(const Spectra<float>&, Index, Index);
template void extremes_of_range<double>(const Spectra<double>&, Index, Index);
template void solve_carefully(const Hardware&, const Task<float>&, Index, Index, Arena);
template void solve_carefully(const Hardware&, const Task<double>&, Index, Index, Arena);
template void bound_block(const Task<float>&, const Block<float>&, Arena);
template void bound_block(const Task<double>&, const Block<double>&, Arena);
template float balanced_bound(const Task<float>&, Index, float, Arena);
template double balanced_bound(const Task<double>&, Index, double, Arena);
template Bidiagonal<float> reduced(Matrix<float>, Arena&);
template Bidiagonal<double> reduced(Matrix<double>, Arena&);

}  // namespace jaxsimplex::JAXSIMPLEX_ISA
