// The routines of one instruction set, and the source file that compiles each. They are apart so
// that the build runs in parallel, and optimises each only as far as it needs.
#pragma once

#include "../src/lanes.h"
#include "kernels.h"

namespace jaxsimplex::JAXSIMPLEX_ISA {

// small_sets.cc. It returns false unless the sets are square and of a fixed size.
template <class T>
bool solve_at_fixed_size(const Task<T>& task, Index first, Index last);

// sets.cc, for V = Lanes<T>, and single_sets.cc, for V = T.
template <class V>
void solve_in_hardware(const Task<Scalar<V>>& task, Index first, Index last);
template <class V>
void extremes_of_range(const Spectra<Scalar<V>>& task, Index first, Index last);

// single_sets.cc.
template <class T>
void factorise(const T* matrix, Index p, Index n, T* shared);

// short_formats.cc.
template <class T>
void solve_in_short_format(const Task<T>& task, Index first, Index last);

// fits.cc.
template <class T>
void regress(const Regression<T>& task, Index first, Index last);

}  // namespace jaxsimplex::JAXSIMPLEX_ISA
