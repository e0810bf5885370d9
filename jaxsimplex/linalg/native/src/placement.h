// A task's matrices: as they were given, or formed here from points and steps, which saves XLA
// writing them out. `place` in simplex/linear_system.py is the definition.
#pragma once

#include "matrix.h"

namespace jaxsimplex::JAXSIMPLEX_ISA {

// The size of a centred pair's step, once its point farther from zero has been rounded.
template <class V>
[[gnu::always_inline]] inline V centred_reach(V x, V step) {
  return (abs(x) + abs(step)) - abs(x);
}

// The one place that chooses between a given matrix and a formed one.
template <class V>
class Loaded {
 public:
  Loaded(const Task<Scalar<V>>& task, Index p, Index n, Index first, Arena& arena) {
    if (!task.origin.data) {
      matrix = by_rows(load<V>(task.matrix, p * n, first, arena), p, n);
      return;
    }
    V *formed = arena.take<V>(p * n), *steps = load<V>(task.nominal, p * n, first, arena);
    Arena inner = arena;
    const V* x = load<V>(task.origin, n, first, inner);
    for (Index row = 0; row < p * n; row += n) {
      if (task.centred) {
        for (Index j = 0; j < n; ++j) {
          const V reach = with_sign(centred_reach(x[j], steps[row + j]), steps[row + j]);
          formed[row + j] = (x[j] + reach) - (x[j] - reach);
          steps[row + j] *= 2;
        }
      } else {
        for (Index j = 0; j < n; ++j) formed[row + j] = (x[j] + steps[row + j]) - x[j];
      }
    }
    matrix = by_rows(formed, p, n), steps_ = steps;
  }

  // The matrix before its points were rounded. A given one is loaded only now, and each time.
  Matrix<V> nominal(const Task<Scalar<V>>& task, Index first, Arena& arena) const {
    const Index p = matrix.rows, n = matrix.columns;
    return by_rows(steps_ ? steps_ : load<V>(task.nominal, p * n, first, arena), p, n);
  }

  Matrix<V> matrix;

 private:
  V* steps_ = nullptr;
};

}  // namespace jaxsimplex::JAXSIMPLEX_ISA
