// Exact scaling of one set by powers of two, which keeps it in range and evens out its units.
#pragma once

#include "matrix.h"

namespace jaxsimplex::JAXSIMPLEX_ISA {

// Rows and columns within this many binades of the largest are left alone: scaling them apart would
// spoil a set that is already orthogonal.
constexpr int kEvenEnough = 3;
// The exponent of zero.
constexpr int kAbsent = -(1 << 20);

template <class T>
int exponent(T x) {
  const int field = static_cast<int>(bit_cast<Word<T>>(abs(x)) >> (Limits<T>::digits - 1));
  return field == 0 ? kAbsent : field + Limits<T>::min_exponent - 2;
}

// x·2^power for a normal x or zero, with what would be subnormal flushed.
template <class T>
T times_power(T x, int power) {
  const int own = exponent(x);
  if (own >= Limits<T>::max_exponent) return x;
  if (own == kAbsent || own + power < Limits<T>::min_exponent - 1) return 0;
  if (own + power >= Limits<T>::max_exponent) return x * kInfinity<T>;
  const Word<T> shift = static_cast<Word<T>>(power) << (Limits<T>::digits - 1);
  return bit_cast<T>(bit_cast<Word<T>>(x) + shift);
}

// Entry (i, j) of the balanced matrix is the original's times 2^(overall + rows[i] + columns[j]).
// The solution survives row scaling at full row rank, and column scaling at full column rank.
struct Balance {
  // Brings the largest entry to 2^target, and short rows and columns up to it where allowed.
  template <class T>
  Balance(Matrix<T> matrix, bool lift_rows, bool lift_columns, int target, Arena& arena)
      : rows(arena.take<int>(matrix.rows)), columns(arena.take<int>(matrix.columns)) {
    int top = kAbsent;
    for (Index i = 0; i < matrix.rows; ++i) {
      rows[i] = exponent(largest(matrix.at(i, 0), matrix.columns));
      top = std::max(top, rows[i]);
    }
    top = top == kAbsent ? 0 : top;
    overall = target - top;
    const auto lift = [top](int own, bool allowed) {
      return allowed && own > kAbsent / 2 && top - own > kEvenEnough ? top - own : 0;
    };
    std::fill_n(columns, matrix.columns, kAbsent);
    for (Index i = 0; i < matrix.rows; ++i) {
      rows[i] = lift(rows[i], lift_rows);
      most_for_a_row = std::max(most_for_a_row, rows[i]);
      for (Index j = 0; j < matrix.columns; ++j) {
        columns[j] = std::max(columns[j], exponent(matrix(i, j)) + rows[i]);
      }
    }
    for (Index j = 0; j < matrix.columns; ++j) {
      columns[j] = lift(columns[j], lift_columns);
      most_for_a_column = std::max(most_for_a_column, columns[j]);
    }
  }

  template <class T>
  T entry(T x, Index i, Index j) const {
    return times_power(x, overall + rows[i] + columns[j]);
  }

  // The exponent of a right side's largest entry, once its rows are lifted.
  template <class T>
  int exponent_of(Pointer<const T> rhs, Index size) const {
    int top = kAbsent;
    for (Index i = 0; i < size; ++i) top = std::max(top, exponent(rhs[i]) + rows[i]);
    return top;
  }

  // log₂ of the most by which the scaling can have changed the condition number.
  int spread() const { return most_for_a_row + most_for_a_column; }

  int overall, most_for_a_row = 0, most_for_a_column = 0;
  Pointer<int> rows, columns;
};

}  // namespace jaxsimplex::JAXSIMPLEX_ISA
