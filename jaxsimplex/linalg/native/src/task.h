// What the handler asks of the kernel. The kernel is compiled once for each instruction set.
#pragma once

#include <cstddef>
#include <cstdint>
#include <limits>

namespace jaxsimplex {

using Index = std::ptrdiff_t;

// Raised, here and in loader.py, when the handlers' arguments change, so a stale build is not used.
constexpr int kInterface = 6;

// The codes of jaxsimplex.Status.
enum Status : std::int32_t {
  kOk = 0,
  kRankDeficient = 1,
  kStepLost = 2,
  kNonfiniteValue = 3,
  kNonfinitePoint = 4,
  kOverflow = 5,
  kNotConverged = 6,
  kBadWeight = 11,
};

// One array for each of `sets` sets, back to back. If `sets` is 1, they all share it.
template <class T>
struct Batch {
  const T* data = nullptr;
  Index sets = 0;
  Index entries = 0;

  const T* of(Index set) const { return data + (sets > 1 ? set * entries : 0); }
};

// The format to compute in, and the thresholds that linalg/thresholds.py gives for it.
struct Settings {
  bool svd;
  int exponent_bits;
  int mantissa_bits;
  bool subnormals;
  int headroom;
  double rank_cutoff;
  double easy_condition;
  // What the singular values of a wide set of full rank are resolved to.
  double resolution;

  // Whether the format is shorter than T.
  template <class T>
  bool emulated() const {
    using Limits = std::numeric_limits<T>;
    return mantissa_bits + 1 < Limits::digits || 1 << (exponent_bits - 1) < Limits::max_exponent;
  }
};

// The systems to which a bound must hold. See `Enclosure` in linalg/system.py.
template <class T>
struct Enclosure {
  Batch<T> matrix, rhs, matrix_radius, rhs_radius, common;
  T relative = 0, absolute = 0;
};

template <class T>
struct Task {
  Index sets, p, n;
  Settings settings;
  Batch<T> matrix, nominal, rhs;
  // From `Kernel::factorise`, or null.
  const T* shared;
  Enclosure<T> enclosure;

  T* solution;
  T* condition;
  std::int32_t* status;
  // Null if no bound is wanted.
  T* bound;

  // With these points there is no `matrix`, `nominal` holds the steps from them, and `rhs` the
  // values. See `Placement` in linalg/system.py. Only for the hardware's own formats.
  Batch<T> origin{};
  bool centred = false;
  // The right sides and solutions of each set, back to back. Above 1 only for the hardware's own
  // formats, without `shared` and without a bound.
  Index fields = 1;
};

constexpr Index point_count(Index p, bool centred) { return 1 + (centred ? 2 * p : p); }

// `Constant` in linalg/system.py.
enum Constant : std::int32_t { kNone = 0, kFree = 1, kFirstRow = 2 };
// The status, rows, rank, wanted, flat and condition of `Regressed` there.
constexpr Index kSummary = 6;

// `Regression` and `Regressed` in linalg/system.py. Without `rhs` there are p fields, and the last
// four results are not written. An option that is left out has no data.
template <class T>
struct Regression {
  Index sets, p, n, fields;
  Settings settings;
  Constant constant;
  T relative;
  Batch<T> matrix, weights, rhs, rounding, rcond, rank, ridge;
  T *solution, *summary, *spread, *centre, *level, *residual;
};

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

// The length of what `Kernel::factorise` writes.
constexpr Index shared_size(Index p, Index n) {
  const Index k = p < n ? p : n;
  return 8 + 5 * p * n + 3 * k * k + k + p + n;
}

// A range of sets that starts at a multiple of this fills every vector but its last.
constexpr Index kMostLanes = 16;
// Above this many entries a block of sets would leave the cache, and one set fills the vectors.
constexpr Index kMostEntriesInLanes = 96 * 96;

template <class T>
struct Kernel {
  // Solves the sets from `first` up to `last`. All throw std::bad_alloc if memory runs out.
  void (*solve)(const Task<T>& task, Index first, Index last);
  // Writes σ_max and σ_min of each `matrix` into `solution`, or NaN if it is not finite.
  void (*extremes)(const Task<T>& task, Index first, Index last);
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
