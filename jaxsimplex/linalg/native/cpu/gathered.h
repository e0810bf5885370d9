// Stored matrices times right sides that are gathered from one table of values.
#pragma once

#include "../src/matrix.h"
#include "kernels.h"

namespace jaxsimplex::JAXSIMPLEX_ISA {

// `Rows` rows of one set's product, for as many fields as V has lanes.
template <class V, Index Rows>
[[gnu::always_inline]] inline void multiply_rows(const Gathered<Scalar<V>>& task, Index set,
                                                 Index row, Index field) {
  using T = Scalar<V>;
  const std::int32_t* places = task.places + set * (task.p + 1);
  const T* matrix = task.matrix + set * task.p * task.n + row;
  const auto value = [&](Index j) {
    // An index out of range reads the last value. The caller has already given its set a status.
    const auto place = std::min<std::size_t>(static_cast<std::uint32_t>(places[j]), task.size - 1);
    return read_unaligned<V>(task.values + place * task.fields + field);
  };
  const V own = value(0);
  V sums[Rows] = {};
  for (Index j = 0; j < task.p; ++j) {
    const V rise = value(j + 1) - own;
    for (Index i = 0; i < Rows; ++i) sums[i] += matrix[j * task.n + i] * rise;
  }
  T* product = task.product + (set * task.fields + field) * task.n + row;
  for (Index f = 0; f < kWidth<V>; ++f) {
    for (Index i = 0; i < Rows; ++i) product[f * task.n + i] = lane(sums[i], f);
  }
}

template <class V>
[[gnu::always_inline]] inline void multiply_fields(const Gathered<Scalar<V>>& task, Index set,
                                                   Index field) {
  Index row = 0;
  for (; row + 3 <= task.n; row += 3) multiply_rows<V, 3>(task, set, row, field);
  if (task.n - row == 2) multiply_rows<V, 2>(task, set, row, field);
  if (task.n - row == 1) multiply_rows<V, 1>(task, set, row, field);
}

template <class T>
void multiply_gathered(const Gathered<T>& given, Index first, Index last) {
  using Four = typename VectorOf<T, 4 * sizeof(T)>::type;
  // Sets this far ahead have their values fetched early, since a mesh's order may be random. So
  // have their matrices, since a processor does not follow a stream from one page to the next.
  constexpr Index kValuesAhead = 4, kMatricesAhead = 8, kLine = kCacheLineBytes / sizeof(T);
  const Gathered<T> task = given;  // which the stores cannot alias
  const Index entries = task.p * task.n;
  for (Index set = first; set < last; ++set) {
    for (Index e = 0; e < entries && set + kMatricesAhead < last; e += kLine) {
      __builtin_prefetch(task.matrix + (set + kMatricesAhead) * entries + e);
    }
    for (Index j = 1; j <= task.p && set + kValuesAhead < last && task.fields > 1; ++j) {
      const Index place = task.places[(set + kValuesAhead) * (task.p + 1) + j];
      __builtin_prefetch(task.values + std::clamp<Index>(place, 0, task.size - 1) * task.fields);
    }
    Index field = 0;
    for (; field + 4 <= task.fields; field += 4) multiply_fields<Four>(task, set, field);
    for (; field < task.fields; ++field) multiply_fields<T>(task, set, field);
  }
}

}  // namespace jaxsimplex::JAXSIMPLEX_ISA
