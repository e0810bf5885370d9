// Playing a tape: for Python, and for XLA on each set of a batch.
#include <cstring>
#include <vector>

#include "boundary.h"
#include "instruction_sets.h"

namespace jaxsimplex {
namespace {

// With fewer sets, a whole block of lanes takes longer than playing them one by one.
constexpr Index kLeastInLanes = 4;
// A piece of work fills its own memory with the constants, so it takes at least this many sets.
constexpr Index kLeastInAPiece = 2 * kTapeLanes;
// Entries to move between the sets and the cells at a time, so that both stay in the cache.
constexpr Index kEntriesAtOnce = 32;

// An input or a result, whose entries for one set lie in consecutive cells.
struct Leaf {
  void* data;
  ffi::DataType type;
  Index first_cell, entries;
  // From one set to the next; 0 if they all share it.
  Index stride;
  // Each set's row, or null if they are in order.
  const std::int32_t* places = nullptr;

  // Calls `visit(entry, cell)` for `count` sets from `first`, in a memory of so many lanes.
  template <class Visit>
  void for_each(double* cells, Index lanes, Index first, Index count, Visit visit) const {
    const auto typed = [=, size = entries, step = stride, rows = places](auto* sets) {
      double* own = cells + first_cell * lanes;
      for (Index start = 0; start < size; start += kEntriesAtOnce) {
        const Index end = std::min(size, start + kEntriesAtOnce);
        for (Index lane = 0; lane < count; ++lane) {
          auto* set = sets + (rows ? rows[first + lane] : first + lane) * step;
          for (Index entry = start; entry < end; ++entry)
            visit(set[entry], own[entry * lanes + lane]);
        }
      }
    };
    if (type == ffi::F64) typed(static_cast<double*>(data));
    if (type == ffi::F32) typed(static_cast<float*>(data));
    if (type == ffi::S32) typed(static_cast<std::int32_t*>(data));
    if (type == ffi::PRED) typed(static_cast<bool*>(data));
  }
};

// Gives the array the cells from `next` on, and moves `next` past them.
Leaf leaf_of(const Array& array, Index sets, Index& next, bool may_be_shared) {
  const auto type = array.element_type();
  require(type == ffi::F64 || type == ffi::F32 || type == ffi::S32 || type == ffi::PRED,
          "floats, int32 or booleans on a tape");
  const Index own = array.dimensions().size() > 0 ? array.dimensions()[0] : -1;
  require(own == sets || (own == 1 && may_be_shared), "the sets on each array's first axis");
  const Index entries = static_cast<Index>(array.element_count()) / own;
  return {array.untyped_data(), type, std::exchange(next, next + entries), entries,
          own == 1 ? 0 : entries};
}

struct Performance {
  Tape tape;
  Players players;
  std::vector<Leaf> inputs, results;
  const void* constants;
  Index first_constant, constant_count;

  void operator()(Index first, Index last) const {
    const Index lanes = last - first < kLeastInLanes ? 1 : kTapeLanes;
    const std::unique_ptr<double[]> memory(new double[(tape.size + 1) * lanes]);
    void* start = memory.get();
    std::size_t bytes = (tape.size + 1) * lanes * sizeof(double);
    const auto cells = static_cast<double*>(
        std::align(lanes * sizeof(double), tape.size * lanes * sizeof(double), start, bytes));
    // Lanes beyond the last set compute with zeros.
    if ((last - first) % lanes) std::fill_n(cells, first_constant * lanes, 0.0);
    for (Index i = 0; i < constant_count; ++i) {
      double constant;
      std::memcpy(&constant, static_cast<const char*>(constants) + i * sizeof constant,
                  sizeof constant);
      std::fill_n(cells + (first_constant + i) * lanes, lanes, constant);
    }
    for (Index set = first; set < last; set += lanes) {
      const Index count = std::min(lanes, last - set);
      for (const Leaf& leaf : inputs) {
        leaf.for_each(cells, lanes, set, count, [](auto entry, double& cell) { cell = entry; });
      }
      (lanes == 1 ? players.one : players.lanes)(tape, cells, 0);
      for (const Leaf& leaf : results) {
        leaf.for_each(cells, lanes, set, count, [](auto& entry, double cell) {
          entry = static_cast<std::remove_reference_t<decltype(entry)>>(cell);
        });
      }
    }
  }
};

// If there are `places`, the first input and the one result are the same table. The sets are then
// those rows of it, which must all differ.
ffi::Future play_on_sets(ffi::ThreadPool pool, Array code, Array constants, Array places,
                         ffi::RemainingArgs inputs, ffi::RemainingRets results,
                         ffi::Dictionary attributes) {
  const Call call{inputs, results, attributes};
  const auto run = [&](auto) {
    const Index length = code.element_count(), words = constants.element_count();
    Performance play;
    play.tape = {checked<std::int32_t>(code, {length}, "code"), length,
                 call.attribute<std::int64_t>("size")};
    play.players = instruction_set(call.attribute<std::string_view>("instruction_set")).players;
    play.constants = checked<std::int32_t>(constants, {words}, "constants");
    require(results.size() > 0, "a result from a tape");
    const auto result = [&](std::size_t i) { return *results.get<Array>(i).value(); };
    const Index rows = result(0).dimensions().size() > 0 ? result(0).dimensions()[0] : 0;
    require(rows > 0, "at least one set for a tape");
    const Index chosen = places.element_count(), sets = chosen ? chosen : rows;
    const std::int32_t* first = checked<std::int32_t>(places, {chosen}, "places");
    require(std::all_of(first, first + chosen, [&](Index row) { return row >= 0 && row < rows; }),
            "places within the table");

    Index next = 0;
    for (std::size_t i = 0; i < inputs.size(); ++i) {
      play.inputs.push_back(leaf_of(inputs.get<Array>(i).value(), i ? sets : rows, next, true));
    }
    play.first_constant = next, play.constant_count = words / 2;
    require(next + play.constant_count <= play.tape.size, "cells for a tape's inputs");
    next = call.attribute<std::int64_t>("results");
    require(next >= 0, "cells for a tape's results");
    for (std::size_t i = 0; i < results.size(); ++i) {
      play.results.push_back(leaf_of(result(i), rows, next, false));
      if (!chosen) advise_huge_pages(result(i));
    }
    require(next <= play.tape.size, "cells for a tape's results");
    if (chosen) {
      require(results.size() == 1 && inputs.size() > 0, "one table for the places");
      play.inputs[0].places = play.results[0].places = first;
    }
    const Index blocks = std::max<Index>(1, 2 * kWorkInAPiece / (length * kLeastInAPiece + 1));
    return spread(pool, sets, blocks * kLeastInAPiece, std::move(play));
  };
  return guarded(call, run, finished);
}

}  // namespace
}  // namespace jaxsimplex

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxsimplex_play_on_sets, jaxsimplex::play_on_sets,
                              xla::ffi::Ffi::Bind()
                                  .Ctx<xla::ffi::ThreadPool>()
                                  .Arg<jaxsimplex::Array>()  // code
                                  .Arg<jaxsimplex::Array>()  // constants
                                  .Arg<jaxsimplex::Array>()  // places
                                  .RemainingArgs()
                                  .RemainingRets()
                                  .Attrs());

// The place after the next stop, or -1 if the tape is faulty.
extern "C" std::int64_t jaxsimplex_play_tape(const std::int32_t* code, std::int64_t length,
                                             double* cells, std::int64_t size, std::int64_t place) {
  try {
    // Every build gives the same numbers, and the last is the plainest.
    static const jaxsimplex::Players players = jaxsimplex::instruction_sets().back().players;
    return players.one({code, length, size}, cells, place);
  } catch (const std::out_of_range&) {
    return -1;
  }
}

#pragma GCC visibility pop
