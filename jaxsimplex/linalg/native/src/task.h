// What a handler asks of the kernel. A CUDA device gets these structures as they are.
#pragma once

#include "target.h"

namespace jaxsimplex {

// A size in a task, which unlike `Index` has the same width on every device.
using Count = std::int64_t;

// Raised, here and in loader.py, when the handlers' arguments change, so a stale build is not used.
constexpr int kInterface = 7;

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
  // Never a result: a build that is `kEasyOnly` has left this set to another.
  kPending = -1,
};

// One array for each of `sets` sets, back to back. If `sets` is 1, they all share it. An array that
// was left out has no entries.
template <class T>
struct Batch {
  const T* data = nullptr;
  Count sets = 0;
  Count entries = 0;

  explicit operator bool() const { return entries > 0; }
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
  constexpr bool emulated() const {
    using Limits = std::numeric_limits<T>;
    return mantissa_bits + 1 < Limits::digits || 1 << (exponent_bits - 1) < Limits::max_exponent;
  }
};

// `Form` in linalg/system.py.
enum Form : std::int32_t { kGiven = 0, kOneSided = 1, kCentred = 2, kAdapted = 3 };

// The systems to which a bound must hold. See `Enclosure` in linalg/system.py. Without a `matrix`
// and `rhs` they are the task's own, and without `rhs_radius` no bound is wanted.
template <class T>
struct Enclosure {
  Batch<T> matrix, rhs, matrix_radius, rhs_radius, common;
  T relative = 0, absolute = 0;
};

template <class T>
struct Task {
  Count sets, p, n;
  Settings settings;
  Batch<T> matrix, nominal, rhs;
  // From `Kernel::factorise`, or null.
  const T* shared;
  Enclosure<T> enclosure;

  T* solution;
  T* condition;
  std::int32_t* status;
  T* bound;

  // Unless the systems are given, there is no `matrix`, `nominal` holds the steps from `origin`,
  // and `rhs` the values. See `Placement` in linalg/system.py. Only for the hardware's own formats.
  Form form = kGiven;
  Batch<T> origin{}, reflections{};
  // The right sides and solutions of each set, back to back. Above 1 only for the hardware's own
  // formats, without `shared` and without a bound.
  Count fields = 1;

  bool bounded() const { return bool(enclosure.rhs_radius); }
};

// The entries of `Task::rhs` for one field.
constexpr Index value_count(Index p, Form form) {
  return form == kGiven ? p : form == kOneSided ? 1 + p : 1 + 2 * p;
}

// `Constant` in linalg/system.py.
enum Constant : std::int32_t { kNone = 0, kFree = 1, kFirstRow = 2 };
// The status, rows, rank, wanted, flat and condition of `Regressed` there.
constexpr Index kSummary = 6;

// `Regression` and `Regressed` in linalg/system.py. Without `rhs` there are p fields, and the last
// four results are not written.
template <class T>
struct Regression {
  Count sets, p, n, fields;
  Settings settings;
  Constant constant;
  T relative;
  Batch<T> matrix, weights, rhs, rounding, rcond, rank, ridge;
  T *solution, *summary, *spread, *centre, *level, *residual;
};

// σ_max and σ_min of each matrix, or NaN if it is not finite.
template <class T>
struct Spectra {
  Count sets, p, n;
  Batch<T> matrix;
  T* extremes;
};

// The length of what `Kernel::factorise` writes. Its arrays follow a head, in which a strip that
// starts before one of them can lie.
constexpr Index kSharedHead = 16;
constexpr Index shared_size(Index p, Index n) {
  const Index k = p < n ? p : n;
  return kSharedHead + 5 * p * n + 3 * k * k + k + p + n;
}

// Enough scratch entries for the deepest chain of calls on one set, with so many right sides. The
// tests check this on many shapes. NVRTC keeps no array of over 8 kB in registers.
constexpr Count scratch_entries(Count p, Count n, Count fields, bool easy_only) {
  const Count spare = easy_only ? 2 : 3, m = std::max(p, n) + spare, k = std::min(p, n) + spare;
  return (easy_only ? 5 * m + 3 * k : 23 * m) * k + fields * (5 * p + 3 * n + 8);
}

}  // namespace jaxsimplex
