// The kernel for one instruction set: a range of sets, a block of lanes at a time.
#include <memory>
#include <new>

#include "bound.h"
#include "even_sets.h"
#include "gathered.h"
#include "ieee.h"
#include "rank_revealing.h"
#include "regression.h"
#include "step_measures.h"

#if defined(__SSE__)
#include <xmmintrin.h>
#endif

namespace jaxsimplex::JAXSIMPLEX_ISA {
namespace {

// Flushes subnormals, as XLA does, whichever thread this runs on. They are also very slow.
class FlushSubnormals {
 public:
  FlushSubnormals(const FlushSubnormals&) = delete;
#if defined(__SSE__)
  FlushSubnormals() : saved_(_mm_getcsr()) { _mm_setcsr(saved_ | kFlushResults | kFlushInputs); }
  ~FlushSubnormals() { _mm_setcsr(saved_); }

 private:
  static constexpr unsigned kFlushResults = 0x8000, kFlushInputs = 0x40;
  unsigned saved_;
#elif defined(__aarch64__)
  FlushSubnormals() {
    asm volatile("mrs %0, fpcr" : "=r"(saved_));
    asm volatile("msr fpcr, %0" : : "r"(saved_ | kFlush) : "memory");
  }
  ~FlushSubnormals() { asm volatile("msr fpcr, %0" : : "r"(saved_) : "memory"); }

 private:
  static constexpr std::uint64_t kFlush = 1 << 24;
  std::uint64_t saved_;
#else
#error "The kernel is for x86-64 and AArch64."
#endif
};

class Scratch {
 public:
  explicit Scratch(std::size_t bytes)
      : bytes_(bytes), memory_(static_cast<std::byte*>(::operator new(bytes, kAlignment))) {}
  Scratch(const Scratch&) = delete;
  ~Scratch() { ::operator delete(memory_, kAlignment); }

  Arena arena() const { return {memory_, bytes_}; }

 private:
  static constexpr std::align_val_t kAlignment{Arena::kAlignment};
  std::size_t bytes_;
  std::byte* memory_;
};

// A block of sets from `first`, and what its solve leaves for its bound.
template <class V>
struct Block {
  Index first, count;
  Loaded<V> loaded;
  const V* rhs;
  V* solution;
  Matrix<V> inverse;
  bool inverted = false;
  V drift{};
};

template <class V>
Block<V> load_block(const Task<Scalar<V>>& task, Index p, Index n, Index first, Index last,
                    Arena& arena) {
  return {first,
          std::min(kWidth<V>, last - first),
          Loaded<V>(task, p, n, first, arena),
          load<V>(task.rhs, p, first, arena),
          arena.take<V>(n),
          arena.rows<V>(std::min(p, n), std::min(p, n))};
}

// Each set takes the first path that suits it, so its neighbours cannot change its answer.
template <class Arithmetic, class V>
void solve_block(const Arithmetic& fl, const Task<Scalar<V>>& task, Block<V>& block,
                 Mask<V>* put_off, Arena arena) {
  const Matrix<V> matrix = block.loaded.matrix;
  const Index p = matrix.rows, n = matrix.columns, first = block.first;
  const auto nominal = [&] { return block.loaded.nominal(task, first, arena); };
  Attempt<V> found{block.solution, V{}, Mask<V>{}};
  if constexpr (!Arithmetic::kEmulated) {
    if (task.shared) {
      const Shared<const Scalar<V>> shared(task.shared, p, n);
      found = solve_nearby(shared, task.settings, matrix, block.rhs, block.solution, block.drift,
                           arena);
      if (p != n) found.easy &= !lost_row(matrix.upright(), nominal().upright());
    }
  }
  if (any(!found.easy)) {
    V* solution = any(found.easy) ? arena.take<V>(n) : block.solution;
    const Matrix<V> asked = nominal();
    const Attempt<V> own = solve_directly(fl, task.settings, matrix, asked,
                                          Sides<V>{block.rhs, solution}, block.inverse, arena);
    for (Index j = 0; j < n; ++j) block.solution[j] = found.easy ? block.solution[j] : solution[j];
    found.condition = found.easy ? found.condition : own.condition;
    found.easy |= own.easy & is_finite_pair(block.rhs, p, solution, n);
    block.inverted = !task.settings.svd && !Arithmetic::kEmulated && !task.shared;
  }

  V status{};
  if constexpr (Arithmetic::kEmulated) {
    status =
        solve_even_sets(fl, task.settings, matrix, nominal(), block.rhs, found, put_off, arena);
  }

  store(block.solution, n, block.count, task.solution + first * n);
  store(&found.condition, 1, block.count, task.condition + first);
  for (Index i = 0; i < block.count; ++i) {
    task.status[first + i] = static_cast<std::int32_t>(lane(status, i));
  }
  if (!any(!found.easy)) return;
  const V hard = found.easy ? V{} : splat<V>(1);
  for (Index i = 0; i < block.count; ++i) {
    if (lane(hard, i) == 0) continue;
    solve_carefully(fl, task, first + i, 0, arena);
    const Scalar<V>* solution = task.solution + (first + i) * n;
    for (Index j = 0; j < n; ++j) set_lane(block.solution[j], i, solution[j]);
  }
}

template <class V>
void bound_block(const Task<Scalar<V>>& task, Block<V> block, Arena arena) {
  using T = Scalar<V>;
  Matrix<V> matrix = block.loaded.matrix;
  const Index p = matrix.rows, n = matrix.columns, first = block.first;
  const Enclosure<T>& given = task.enclosure;
  // A short format solved a rounded copy of the system.
  const bool same = given.matrix.data == task.matrix.data && given.rhs.data == task.rhs.data;
  if (!same) {
    matrix.data = load<V>(given.matrix, p * n, first, arena);
    block.rhs = load<V>(given.rhs, p, first, arena);
  }
  const Enclosed<V> sets = enclose(given, matrix, block.rhs, block.solution, first, arena);
  V bound = splat<V>(kInfinity<V>);
  if (task.shared && same) {
    bound = borrowed_bound(Shared<const T>(task.shared, p, n), given, sets, block.drift, arena);
  }
  const Mask<V> borrowed = is_finite(bound);
  if (any(!borrowed)) {
    bound = borrowed ? bound : own_bound(given, sets, block.inverse, block.inverted && same, arena);
  }
  const V final = borrowed ? splat<V>(1) : V{};
  for (Index i = 0, set = first; i < block.count; ++i, ++set) {
    const T plain = lane(bound, i);
    const bool even = is_finite(plain) && task.condition[set] < 1 / sqrt(kEps<T>);
    task.bound[set] = even || lane(final, i) != 0 ? plain : balanced_bound(task, set, plain, arena);
  }
}

// Solves a vector's worth of sets from anywhere in the task, as one block.
template <class V, class Arithmetic>
void solve_gathered(const Arithmetic& fl, const Task<Scalar<V>>& task, const Index* sets,
                    Index count, Arena arena) {
  using T = Scalar<V>;
  const Index p = task.p, n = task.n;
  Task<T> own = task;
  for (Batch<T>* batch : {&own.matrix, &own.nominal, &own.rhs}) {
    const Index entries = batch == &own.rhs ? p : p * n;
    T* copy = arena.take<T>(count * entries);
    for (Index i = 0; i < count; ++i) std::copy_n(batch->of(sets[i]), entries, copy + i * entries);
    *batch = {copy, count, entries};
  }
  own.solution = arena.take<T>(count * n), own.condition = arena.take<T>(count);
  own.status = arena.take<std::int32_t>(count);
  Arena inner = arena;
  Block<V> block = load_block<V>(own, p, n, 0, count, inner);
  solve_block(fl, own, block, nullptr, inner);
  for (Index i = 0; i < count; ++i) {
    std::copy_n(own.solution + i * n, n, task.solution + sets[i] * n);
    task.condition[sets[i]] = own.condition[i], task.status[sets[i]] = own.status[i];
    if (!task.bound) continue;
    inner = arena;
    Block<T> single = load_block<T>(task, p, n, sets[i], sets[i] + 1, inner);
    single.solution = own.solution + i * n;
    bound_block(task, single, inner);
  }
}

template <class V, class Arithmetic>
void solve_range(const Arithmetic& fl, const Task<Scalar<V>>& task, Index p, Index n, Index first,
                 Index last) {
  // In a short format some set of most blocks needs Jacobi, so those sets get blocks of their own.
  constexpr bool kGathers = Arithmetic::kEmulated && kWidth<V> > 1;
  // A hard set is solved alone, in scalars, on top of its block.
  const Scratch scratch(
      Arena::bytes_for(p, n, sizeof(V) + sizeof(Scalar<V>) + kGathers * sizeof(V) / 4));
  [[maybe_unused]] Index waiting[kWidth<V>], count = 0;
  for (; first < last; first += kWidth<V>) {
    Arena arena = scratch.arena();
    Block<V> block = load_block<V>(task, p, n, first, last, arena);
    Mask<V> put_off{};
    solve_block(fl, task, block, kGathers ? &put_off : nullptr, arena);
    if (task.bound) bound_block(task, block, arena);
    if constexpr (kGathers) {
      for (Index i = 0; i < block.count; ++i) {
        if (put_off[i]) waiting[count++] = first + i;
        if (count == kWidth<V> || (count > 0 && first + i + 1 == last)) {
          solve_gathered<V>(fl, task, waiting, std::exchange(count, 0), scratch.arena());
        }
      }
    }
  }
}

// Sets with several right sides, which are factorised once.
template <class V>
void solve_fields(const Task<Scalar<V>>& task, Index first, Index last) {
  const Index p = task.p, n = task.n, k = std::min(p, n), fields = task.fields;
  const Scratch scratch(Arena::bytes_for(p, n, sizeof(V) + sizeof(Scalar<V>)) +
                        (2 * p + n + 1) * fields * sizeof(V) + kWidth<V> * sizeof(V));
  for (; first < last; first += kWidth<V>) {
    Arena arena = scratch.arena();
    const Index count = std::min(kWidth<V>, last - first);
    const Loaded<V> loaded(task, p, n, first, arena);
    const Sides<V> sides{load<V>(task.rhs, fields * p, first, arena), arena.take<V>(fields * n),
                         fields};
    const Matrix<V> nominal = loaded.nominal(task, first, arena), inverse = arena.rows<V>(k, k);
    const Attempt<V> found =
        solve_directly(Hardware{}, task.settings, loaded.matrix, nominal, sides, inverse, arena);
    store(sides.solution, fields * n, count, task.solution + first * fields * n);
    for (Index f = 0; f < fields; ++f) {
      const Mask<V> finite = is_finite_pair(sides.rhs + f * p, p, sides.solution + f * n, n);
      const V hard = found.easy & finite ? V{} : splat<V>(1);
      for (Index i = 0; i < count; ++i) {
        task.condition[(first + i) * fields + f] = lane(found.condition, i);
        task.status[(first + i) * fields + f] = kOk;
        if (lane(hard, i) != 0) solve_carefully(Hardware{}, task, first + i, f, arena);
      }
    }
  }
}

// Fixed sizes are half of the time to compile, which the build for x86 without AVX2 is spared.
#if defined(JAXSIMPLEX_X86_BUILDS) && !defined(__AVX2__)
constexpr bool kFixesSmallSizes = false;
#else
constexpr bool kFixesSmallSizes = true;
#endif

// The same code with its loops written out, which is what most of a small set's time would go on.
template <Index Size, class T>
[[gnu::flatten, gnu::noinline]] void solve_small(const Task<T>& task, Index first, Index last) {
  solve_range<Lanes<T>>(Hardware{}, task, Size, Size, first, last);
}

template <class Arithmetic, class T>
void solve_any(const Arithmetic& fl, const Task<T>& task, Index first, Index last) {
  if (task.p * task.n > kMostEntriesInLanes) {
    return solve_range<T>(fl, task, task.p, task.n, first, last);
  }
  solve_range<Lanes<T>>(fl, task, task.p, task.n, first, last);
}

template <class T>
void solve(const Task<T>& task, Index first, Index last) {
  const FlushSubnormals flush;
  if (task.fields > 1) {
    if (task.p * task.n > kMostEntriesInLanes) return solve_fields<T>(task, first, last);
    return solve_fields<Lanes<T>>(task, first, last);
  }
  if (task.settings.template emulated<T>())
    return solve_any(Emulated<T>(task.settings), task, first, last);
  if constexpr (kFixesSmallSizes) {
    switch (task.p == task.n ? task.n : 0) {
      case 2:
        return solve_small<2>(task, first, last);
      case 3:
        return solve_small<3>(task, first, last);
      case 4:
        return solve_small<4>(task, first, last);
      case 8:
        return solve_small<8>(task, first, last);
    }
  }
  solve_any(Hardware{}, task, first, last);
}

template <class V>
void extremes_of_range(const Task<Scalar<V>>& task, Index first, Index last) {
  const Index p = task.p, n = task.n;
  const Scratch scratch(Arena::bytes_for(p, n, sizeof(V)));
  for (; first < last; first += kWidth<V>) {
    Arena arena = scratch.arena();
    V* entries = load<V>(task.matrix, p * n, first, arena);
    const V unit = binade(largest(entries, p * n));
    const V factor = all_finite(entries, p * n) ? unit : splat<V>(Limits<V>::quiet_NaN());
    for (Index e = 0; e < p * n; ++e) entries[e] *= reciprocal_of_binade(unit);
    const auto [top, bottom] = extremes_of(by_rows(entries, p, n), arena);
    const V both[] = {top * factor, (top > 0 ? bottom : V{}) * factor};
    store(both, 2, std::min(kWidth<V>, last - first), task.solution + 2 * first);
  }
}

template <class T>
void find_extremes(const Task<T>& task, Index first, Index last) {
  const FlushSubnormals flush;
  if (task.p * task.n > kMostEntriesInLanes) return extremes_of_range<T>(task, first, last);
  extremes_of_range<Lanes<T>>(task, first, last);
}

template <class T>
void factorise(const T* matrix, Index p, Index n, T* shared) {
  const FlushSubnormals flush;
  const Scratch scratch(Arena::bytes_for(p, n, sizeof(T)));
  factorise_shared(matrix, p, n, shared, scratch.arena());
}

template <class V>
void measure_range(const Steps<Scalar<V>>& steps, Index first, Index last) {
  const Scratch scratch(Arena::bytes_for(steps.p, steps.n, sizeof(V)));
  for (; first < last; first += kWidth<V>) {
    measure_block<V>(steps, first, std::min(kWidth<V>, last - first), scratch.arena());
  }
}

template <class T>
void measure_steps(const Steps<T>& steps, Index first, Index last) {
  const FlushSubnormals flush;
  if (steps.p * steps.n > kMostEntriesInLanes) return measure_range<T>(steps, first, last);
  measure_range<Lanes<T>>(steps, first, last);
}

template <class V, class Arithmetic>
void regress_range(const Arithmetic& fl, const Regression<Scalar<V>>& task, Index first,
                   Index last) {
  const Index for_fields = (task.rhs.data ? task.p : 0) + 3 * task.n + 8;
  const Scratch scratch(Arena::bytes_for(task.p, task.n, sizeof(V)) +
                        ((task.fields + 1) * for_fields + 16 * kWidth<V>)*sizeof(V));
  for (; first < last; first += kWidth<V>) {
    regress_block<V>(fl, task, first, std::min(kWidth<V>, last - first), scratch.arena());
  }
}

template <class T>
void regress(const Regression<T>& task, Index first, Index last) {
  const FlushSubnormals flush;
  const auto run = [&](const auto& fl) {
    const Index entries = task.p * std::max(task.n, task.rhs.data ? task.fields / 4 : 0);
    if (entries > kMostEntriesInLanes) return regress_range<T>(fl, task, first, last);
    regress_range<Lanes<T>>(fl, task, first, last);
  };
  task.settings.template emulated<T>() ? run(Emulated<T>(task.settings)) : run(Hardware{});
}

template <class T>
void multiply(const Gathered<T>& task, Index first, Index last) {
  const FlushSubnormals flush;
  multiply_gathered(task, first, last);
}

template <class T>
Kernel<T> kernel() {
  return {solve<T>, find_extremes<T>, factorise<T>, measure_steps<T>, regress<T>, multiply<T>};
}

}  // namespace

Kernels kernels() { return {kernel<float>(), kernel<double>(), arithmetic_is_sound}; }

}  // namespace jaxsimplex::JAXSIMPLEX_ISA
