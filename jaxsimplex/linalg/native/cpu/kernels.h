// The kernel's routines on a CPU. They are compiled once for each instruction set.
#pragma once

#include "../src/task.h"

namespace jaxsimplex {

// product[set, field] = Σⱼ matrix[set, j]·(values[places[set, j + 1]] - values[places[set,
// 0]])[field].
template <class T>
struct Gathered {
  Index sets, p, n, size, fields;
  // Of shapes (sets, p, n), (sets, p + 1), (size, fields) and (sets, fields, n).
  const T* matrix;
  const std::int32_t* places;
  const T* values;
  T* product;
};

// How many `StepMeasures` of simplex/step_measures.py each method has, and its `FLUSHES`.
constexpr Index kOneSidedMeasures = 1, kCentredMeasures = 3, kAdaptedMeasures = 5;
constexpr int kFlushes = 4;

// Steps as they were asked for. Only adapted pairs have `backward`.
template <class T>
struct Steps {
  Index measures, sets, p, n;
  Batch<T> x, forward, backward;
  // The first `measures` of these, each of shape (sets, p).
  T* found[kAdaptedMeasures];
};

// A range of sets that starts at a multiple of this fills every vector but its last.
constexpr Index kMostLanes = 16;
// Above this many entries a block of sets would leave the cache, and one set fills the vectors.
constexpr Index kMostEntriesInLanes = 96 * 96;

template <class T>
struct Kernel {
  // Solves the sets from `first` up to `last`. All throw std::bad_alloc if memory runs out.
  void (*solve)(const Task<T>& task, Index first, Index last);
  void (*extremes)(const Spectra<T>& task, Index first, Index last);
  // Prepares a p×n matrix that every set of a batch is close to.
  void (*factorise)(const T* matrix, Index p, Index n, T* shared);
  void (*measure_steps)(const Steps<T>& steps, Index first, Index last);
  void (*regress)(const Regression<T>& task, Index first, Index last);
  void (*multiply)(const Gathered<T>& task, Index first, Index last);
};

struct Kernels {
  Kernel<float> float32;
  Kernel<double> float64;
  bool (*arithmetic_is_sound)();
};

namespace baseline {
Kernels kernels();
}
namespace avx2 {
Kernels kernels();
}
namespace avx512 {
Kernels kernels();
}

}  // namespace jaxsimplex
