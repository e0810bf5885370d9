// Sets of any shape in the hardware's formats, with one in each lane.
#include "ranges.h"

namespace jaxsimplex::JAXSIMPLEX_ISA {

template void solve_in_hardware<Lanes<float>>(const Task<float>&, Index, Index);
template void solve_in_hardware<Lanes<double>>(const Task<double>&, Index, Index);
template void extremes_of_range<Lanes<float>>(const Spectra<float>&, Index, Index);
template void extremes_of_range<Lanes<double>>(const Spectra<double>&, Index, Index);
template void bound_block(const Task<float>&, const Block<Lanes<float>>&, Arena);
template void bound_block(const Task<double>&, const Block<Lanes<double>>&, Arena);
template Bidiagonal<Lanes<float>> reduced(Matrix<Lanes<float>>, Arena&);
template Bidiagonal<Lanes<double>> reduced(Matrix<Lanes<double>>, Arena&);

}  // namespace jaxsimplex::JAXSIMPLEX_ISA
