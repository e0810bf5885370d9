// The handler for CUDA. It launches the cubins that come with the call on XLA's stream, and waits
// for nothing. The call's last result is scratch memory.
#include <climits>

#include "../arguments.h"
#include "driver.h"
#include "launch.h"

namespace jaxsimplex {
namespace {

// Far more than run at once. Each thread then takes several sets.
constexpr Count kMostBlocks = 1 << 16;

// The easy kernel, and then the whole one for the sets that it leaves. A call may lack either.
template <class T, class Work>
void launch_passes(const Call& call, const Work& work, void* stream, int ordinal) {
  for (std::size_t i = 0; i < call.given.size(); ++i) {
    require(call.array(i).element_count() <= INT_MAX, "arrays of fewer than 2^31 entries on CUDA");
  }
  for (std::size_t i = 0; i < call.found.size(); ++i) {
    require(call.result(i).element_count() <= INT_MAX,
            "results of fewer than 2^31 entries on CUDA");
  }
  if (work.sets == 0) return;
  Driver& driver = driver_in(call.attribute<std::string_view>("driver"));
  const std::string architecture = "sm_" + std::to_string(driver.architecture(ordinal));
  const Array scratch = call.result(call.found.size() - 1);
  const Count room = scratch.element_count();
  Launch<Work> launch{};
  launch.work = work;
  launch.scratch = reinterpret_cast<std::byte*>(checked<T>(scratch, {room}, "scratch"));
  for (const std::string pass : {"easy_", "whole_"}) {
    if (!call.attributes.contains(pass + "entries")) continue;
    if (!call.attributes.contains(pass + architecture)) {
      throw std::runtime_error("the program was compiled for another GPU than this " +
                               architecture);
    }
    launch.entries = call.attribute<std::int64_t>(pass + "entries");
    Count blocks = std::min((work.sets + kThreadsInABlock - 1) / kThreadsInABlock, kMostBlocks);
    if (launch.entries > 0) blocks = std::min(blocks, room / (kThreadsInABlock * launch.entries));
    require(blocks > 0, "scratch memory for one warp");
    driver.launch(driver.kernel(call.attribute<std::string_view>(pass + architecture)),
                  static_cast<unsigned>(blocks), kThreadsInABlock, stream, &launch);
    launch.only_pending = true;
  }
}

ffi::Error launch(void* stream, std::int32_t ordinal, ffi::RemainingArgs given,
                  ffi::RemainingRets found, ffi::Dictionary attributes) {
  const Call call{given, found, attributes};
  const auto run = [&](auto zero) {
    using T = decltype(zero);
    const auto operation = call.attribute<std::string_view>("operation");
    if (operation == "solve") {
      launch_passes<T>(call, task_of<T>(call), stream, ordinal);
    } else if (operation == "regress") {
      launch_passes<T>(call, regression_of<T>(call), stream, ordinal);
    } else {
      require(operation == "extremes", "an operation that it has on CUDA");
      launch_passes<T>(call, spectra_of<T>(call), stream, ordinal);
    }
    return ffi::Error::Success();
  };
  return guarded(call, run, [](ffi::Error error) { return error; });
}

}  // namespace
}  // namespace jaxsimplex

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxsimplex_launch, jaxsimplex::launch,
                              xla::ffi::Ffi::Bind()
                                  .Ctx<xla::ffi::PlatformStream<void*>>()
                                  .Ctx<xla::ffi::DeviceOrdinal>()
                                  .RemainingArgs()
                                  .RemainingRets()
                                  .Attrs());

#pragma GCC visibility pop
