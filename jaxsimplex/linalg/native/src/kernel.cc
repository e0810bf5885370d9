// The kernel for one instruction set: a range of sets, a block of lanes at a time.
#include <memory>
#include <new>

#include "block.h"
#include "gathered.h"
#include "ieee.h"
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

template <class V, class Arithmetic>
void solve_range(const Arithmetic& fl, const Task<Scalar<V>>& task, Index p, Index n, Index first,
                 Index last) {
  constexpr bool kGathers = kPutsOff<Arithmetic, V>;
  // A hard set is solved alone, in scalars, on top of its block.
  const Scratch scratch(
      Arena::bytes_for(p, n, sizeof(V) + sizeof(Scalar<V>) + kGathers * sizeof(V) / 4));
  [[maybe_unused]] Index waiting[kWidth<V>], count = 0;
  [[maybe_unused]] Ranks<V> kept;
  for (; first < last; first += kWidth<V>) {
    Arena arena = scratch.arena();
    Block<V> block = load_block<V>(task, p, n, first, last, arena);
    [[maybe_unused]] const Ranks<V> ranks = solve_block(fl, task, block, arena);
    if (task.bound) bound_block(task, block, arena);
    if constexpr (kGathers) {
      for (Index i = 0; i < block.count; ++i) {
        if (ranks.chosen[i]) {
          kept.real[count] = ranks.real[i], kept.intended[count] = ranks.intended[i];
          waiting[count++] = first + i;
        }
        if (count == kWidth<V> || (count > 0 && first + i + 1 == last)) {
          solve_gathered<V>(fl, task, waiting, std::exchange(count, 0), kept, scratch.arena());
        }
      }
    }
  }
}

// Sets with several right sides, which are factorised once.
template <class V>
void solve_fields(const Task<Scalar<V>>& task, Index first, Index last) {
  const Index p = task.p, n = task.n, fields = task.fields;
  const Scratch scratch(Arena::bytes_for(p, n, sizeof(V) + sizeof(Scalar<V>)) +
                        (5 * p + n + 3) * fields * sizeof(V) + kWidth<V> * sizeof(V));
  for (; first < last; first += kWidth<V>) {
    Arena arena = scratch.arena();
    const Index count = std::min(kWidth<V>, last - first);
    const Loaded<V> loaded(task, p, n, first, arena);
    const Sides<V> sides{load_rhs<V>(task, task.rhs, p, fields, first, arena),
                         arena.take<V>(fields * n), fields};
    const Attempt<V> found = solve_together(task.settings, loaded, sides, arena);
    store(sides.solution, fields * n, count, task.solution + first * fields * n);
    for (Index f = 0; f < fields; ++f) {
      // A value that is not finite spreads to its whole solution.
      const Mask<V> finite = all_finite(sides.solution + f * n, n);
      const V hard = (found.easy & finite) ? V{} : splat<V>(1);
      for (Index i = 0; i < count; ++i) {
        task.condition[(first + i) * fields + f] = lane(found.condition, i);
        task.status[(first + i) * fields + f] = kOk;
        if (lane(hard, i) != 0) solve_carefully(Hardware{}, task, first + i, f, arena);
      }
    }
  }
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
  if (task.settings.template emulated<T>()) {
    if constexpr (std::is_same_v<T, float>) {
      if (can_split<T>(task.settings)) {
        return solve_any(Emulated<T, true>(task.settings), task, first, last);
      }
    }
    return solve_any(Emulated<T>(task.settings), task, first, last);
  }
  if (task.p == task.n && task.p * task.n <= kMostEntriesInLanes) {
    return with_fixed_size<Lanes<T>>(task.n, [&](Index size) {
      solve_range<Lanes<T>>(Hardware{}, task, size, size, first, last);
    });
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
void measure_range(const Steps<Scalar<V>>& steps, Index p, Index n, Index first, Index last) {
  const Scratch scratch(Arena::bytes_for(steps.p, steps.n, sizeof(V)));
  for (; first < last; first += kWidth<V>) {
    measure_block<V>(steps, p, n, first, std::min(kWidth<V>, last - first), scratch.arena());
  }
}

template <class T>
void measure_steps(const Steps<T>& steps, Index first, Index last) {
  const FlushSubnormals flush;
  const Index p = steps.p, n = steps.n;
  if (p * n > kMostEntriesInLanes) return measure_range<T>(steps, p, n, first, last);
  with_fixed_size<Lanes<T>>(
      n, [&](Index size) { measure_range<Lanes<T>>(steps, p, size, first, last); });
}

template <class V, class Arithmetic>
void regress_range(const Arithmetic& fl, const Regression<Scalar<V>>& task, Index first,
                   Index last) {
  const Index for_fields = (task.rhs.data ? 2 * task.p : 0) + 3 * task.n + 8;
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
