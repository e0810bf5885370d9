// The careful path, for one set that is non-finite, badly scaled or short of rank. It follows
// linalg/xla/rank_revealing.py, and gives the same statuses.
#pragma once

#include "jacobi.h"
#include "placement.h"
#include "scaling.h"

namespace jaxsimplex::JAXSIMPLEX_ISA {

// A finite system without its zero rows and columns, which is often of full rank again.
template <class T>
struct Compact {
  JAXSIMPLEX_APART Compact(Matrix<T> whole, Pointer<const T> whole_rhs, Pointer<const bool> kept,
                           Arena& arena)
      : has_row(arena.take<bool>(whole.rows)),
        has_column(arena.take<bool>(whole.columns)),
        rhs(arena.take<T>(whole.rows)) {
    std::fill_n(has_column, whole.columns, false);
    Index p = 0;
    for (Index i = 0; i < whole.rows; ++i) {
      has_row[i] = false;
      for (Index j = 0; j < whole.columns && kept[i]; ++j) {
        if (whole(i, j) != 0) has_row[i] = has_column[j] = true;
      }
      if (has_row[i]) rhs[p++] = whole_rhs[i];
    }
    Index n = 0, next = 0;
    for (Index j = 0; j < whole.columns; ++j) n += has_column[j];
    matrix = arena.rows<T>(p, n);
    for (Index i = 0; i < whole.rows; ++i) {
      for (Index j = 0; j < whole.columns && has_row[i]; ++j) {
        if (has_column[j]) matrix.data[next++] = whole(i, j);
      }
    }
  }

  Index full_rank() const { return std::min(matrix.rows, matrix.columns); }

  Pointer<bool> has_row, has_column;
  Pointer<T> rhs;
  Matrix<T> matrix{};
};

// What one factorisation of a set found.
template <class T>
struct Pass {
  Index rank = 0;
  T condition = kInfinity<T>;
  int spread = 0;
  bool converged = true;
};

// Rank is judged free of units. The solve may use only the scaling that leaves pinv's answer alone.
enum class Purpose { kRank, kCondition, kSolve };

// The singular values above `cutoff` times the largest, or -1 if one is too near for reflections to
// tell. For a large set this takes a hundredth of Jacobi's time.
template <class T>
JAXSIMPLEX_APART Index clear_rank(Matrix<T> matrix, T cutoff, Arena arena) {
  constexpr T kMargin = 2 * kEps<T>;
  if (cutoff < 2 * kMargin) return -1;
  const Bidiagonal<T> b = reduced(core_of(matrix, arena), arena);
  const T top = extremes(b).top, count = count_above(b, (cutoff + kMargin) * top);
  return count == count_above(b, (cutoff - kMargin) * top) ? static_cast<Index>(count) : -1;
}

// Factorises a system whose rank is at most `rank`, and solves it into `solution`.
template <class Arithmetic, class T>
JAXSIMPLEX_APART Pass<T> examine(const Arithmetic& fl, const Settings& settings,
                                 const Compact<T>& system, Index rank, Purpose purpose,
                                 Pointer<T> solution, Arena arena) {
  const Index p = system.matrix.rows, n = system.matrix.columns;
  rank = std::min(rank, system.full_rank());
  std::fill_n(solution, n, T{});
  if (rank == 0) return {};
  const bool ranking = purpose == Purpose::kRank, solving = purpose == Purpose::kSolve;
  const Balance scaling(system.matrix, ranking || (solving && rank == p),
                        ranking || (solving && rank == n), settings.headroom, arena);
  const Matrix<T> matrix = arena.rows<T>(p, n);
  fill(matrix, [&](Index i, Index j) { return fl(scaling.entry(system.matrix(i, j), i, j)); });
  Pointer<T> rhs = arena.take<T>(p);
  const int power = scaling.exponent_of(system.rhs, p);
  for (Index i = 0; i < p; ++i) rhs[i] = fl(times_power(system.rhs[i], scaling.rows[i] - power));

  Pass<T> found{rank, kInfinity<T>, scaling.spread(), true};
  if (rank == system.full_rank()) {
    const auto [top, bottom] = solve_by_svd(fl, Scaled<T>{matrix}, Sides<T>{rhs, solution}, arena);
    found.condition = top / bottom;
  }
  // Reflections settle a set that is clear of the cut-off. Only Jacobi resolves a graded one.
  const double clear = solving ? settings.easy_condition : 0.5 / settings.rank_cutoff;
  if (purpose != Purpose::kCondition && !(found.condition < clear && all_finite(solution, n))) {
    const T least =
        static_cast<T>(solving && rank == p ? settings.resolution : settings.rank_cutoff);
    if (ranking && !Arithmetic::kEmulated) {
      if (const Index known = clear_rank(matrix, least, arena); known >= 0)
        return {std::min(rank, known)};
    }
    Jacobi<Arithmetic, T> svd(fl, matrix, rhs, least / 4, true, arena);
    T bottom;
    found.rank = static_cast<Index>(
        svd.solve(static_cast<T>(rank), least * svd.top(), solution, bottom, arena));
    found.condition = svd.top() / bottom;
    found.converged = !svd.turning;
  }
  for (Index j = 0; j < n; ++j) {
    solution[j] =
        fl.anywhere(times_power(solution[j], scaling.overall + scaling.columns[j] + power));
  }
  return found;
}

// Writes the minimum-norm solution over the finite rows, with the status that explains it.
template <class Arithmetic, class T>
JAXSIMPLEX_APART void solve_carefully(const Arithmetic& fl, const Task<T>& task, Index set,
                                      Index field, Arena arena) {
  const Index p = task.p, n = task.n;
  Loaded<T> loaded(task, p, n, set, arena);
  const Matrix<T> matrix = loaded.matrix, nominal = loaded.nominal(arena);
  const Index each = value_count(p, task.form);
  const Pointer<T> rhs =
      loaded.right_sides({task.rhs.of(set) + field * each, 1, each}, 1, 0, arena);
  const Index answer = set * task.fields + field;
  const Pointer<bool> kept = arena.take<bool>(p);
  bool bad_point = false, bad_value = false, unmoved = true;
  Index finite_rows = 0;
  for (Index i = 0; i < p; ++i) {
    const bool finite = all_finite(matrix.at(i, 0), n);
    bad_point |= !finite, bad_value |= !is_finite(rhs[i]);
    finite_rows += kept[i] = finite && is_finite(rhs[i]);
    for (Index j = 0; j < n; ++j) unmoved &= matrix(i, j) == nominal(i, j);
  }
  const Compact<T> real(matrix, rhs, kept, arena), asked(nominal, rhs, kept, arena);
  const Pointer<T> solution = arena.take<T>(n), unused = arena.take<T>(n);
  const auto pass = [&](const Compact<T>& system, Index rank, Purpose purpose, Pointer<T> into) {
    return examine(fl, task.settings, system, rank, purpose, into, arena);
  };

  // The nominal matrix is ranked first, so that rounding the points cannot raise the rank.
  const bool usable = asked.full_rank() == 0 ||
                      all_finite(asked.matrix.data, asked.matrix.rows * asked.matrix.columns);
  const Index intended = pass(usable ? asked : real, p, Purpose::kRank, unused).rank;
  const Index rank = unmoved ? intended : pass(real, intended, Purpose::kRank, unused).rank;
  const Pass<T> last = pass(real, rank, Purpose::kSolve, solution);

  bool lost = rank < intended;
  for (Index i = 0; i < p; ++i) lost |= asked.has_row[i] && !real.has_row[i];
  for (Index j = 0; j < n; ++j) lost |= asked.has_column[j] && !real.has_column[j];
  const bool deficient = last.rank < std::min(finite_rows, n);

  T condition = deficient ? kInfinity<T> : last.condition;
  if (!deficient && last.spread > 0) {  // past 1/eps it cannot be measured, so it is capped
    const T measured = pass(real, rank, Purpose::kCondition, unused).condition;
    condition = min(measured, times_power(condition, last.spread));
  }
  task.condition[answer] = condition;
  T* result = task.solution + answer * n;
  for (Index j = 0, next = 0; j < n; ++j) result[j] = real.has_column[j] ? solution[next++] : 0;
  task.status[answer] = bad_point                                    ? kNonfinitePoint
                        : bad_value                                  ? kNonfiniteValue
                        : lost                                       ? kStepLost
                        : deficient                                  ? kRankDeficient
                        : !all_finite(solution, real.matrix.columns) ? kOverflow
                        : !last.converged                            ? kNotConverged
                                                                     : kOk;
}

}  // namespace jaxsimplex::JAXSIMPLEX_ISA
