// The few functions of NVIDIA's driver that the handler calls. They are looked up when they are
// first needed, so the library builds and loads where there is no CUDA.
#pragma once

#include <dlfcn.h>

#include <map>
#include <mutex>
#include <stdexcept>
#include <string>
#include <string_view>

namespace jaxsimplex {

class Driver {
 public:
  // Each throws std::runtime_error, with the driver's own words, if the driver fails.
  explicit Driver(const std::string& file) : library_(dlopen(file.c_str(), RTLD_NOW)) {
    if (!library_)
      throw std::runtime_error(std::string("the CUDA driver is missing: ") + dlerror());
    find(error_name_), find(error_string_), find(device_), find(attribute_);
    find(load_), find(kernel_), find(launch_);
  }

  // Such as 90 for the compute capability 9.0.
  int architecture(int ordinal) const {
    int device, major, minor;
    call(device_, &device, ordinal);
    call(attribute_, &major, kCapabilityMajor, device);
    call(attribute_, &minor, kCapabilityMinor, device);
    return 10 * major + minor;
  }

  // `program` is a digest and then a cubin, which is loaded once for all devices.
  void* kernel(std::string_view program) {
    const std::lock_guard<std::mutex> lock(mutex_);
    Loaded& loaded = kernels_[std::string(program.substr(0, kDigestBytes))];
    if (!loaded.kernel) {
      void* library;
      loaded.cubin = program.substr(kDigestBytes);
      call(load_, &library, loaded.cubin.data(), nullptr, nullptr, 0u, nullptr, nullptr, 0u);
      call(kernel_, &loaded.kernel, library, "jaxsimplex_kernel");
    }
    return loaded.kernel;
  }

  // On the device of the stream. The argument is copied before this returns.
  void launch(void* kernel, unsigned blocks, unsigned threads, void* stream, void* argument) const {
    call(launch_, kernel, blocks, 1u, 1u, threads, 1u, 1u, 0u, stream, &argument, nullptr);
  }

 private:
  static constexpr std::size_t kDigestBytes = 32;
  // Of `CUdevice_attribute`.
  static constexpr int kCapabilityMajor = 75, kCapabilityMinor = 76;

  template <class... Parameters>
  struct Function {
    const char* name;
    int (*address)(Parameters...) = nullptr;
  };

  struct Loaded {
    std::string cubin;
    void* kernel = nullptr;
  };

  template <class F>
  void find(F& function) const {
    function.address = reinterpret_cast<decltype(F::address)>(dlsym(library_, function.name));
    if (function.address) return;
    throw std::runtime_error(std::string("the CUDA driver is too old to have ") + function.name);
  }

  template <class F, class... Arguments>
  void call(const F& function, Arguments... arguments) const {
    const int code = function.address(arguments...);
    if (code == 0) return;
    const char *name = nullptr, *words = nullptr;
    error_name_.address(code, &name), error_string_.address(code, &words);
    throw std::runtime_error(std::string(function.name) + " gave " +
                             (name ? name : "the error " + std::to_string(code)) +
                             (words ? std::string(": ") + words : ""));
  }

  void* library_;
  Function<int, const char**> error_name_{"cuGetErrorName"}, error_string_{"cuGetErrorString"};
  Function<int*, int> device_{"cuDeviceGet"};
  Function<int*, int, int> attribute_{"cuDeviceGetAttribute"};
  Function<void**, const void*, int*, void**, unsigned, int*, void**, unsigned> load_{
      "cuLibraryLoadData"};
  Function<void**, void*, const char*> kernel_{"cuLibraryGetKernel"};
  Function<void*, unsigned, unsigned, unsigned, unsigned, unsigned, unsigned, unsigned, void*,
           void**, void**>
      launch_{"cuLaunchKernel"};
  std::mutex mutex_;
  std::map<std::string, Loaded> kernels_;
};

// One for each file, kept until the process ends, as the programs that use its kernels may be.
inline Driver& driver_in(std::string_view file) {
  static std::mutex mutex;
  static auto& drivers = *new std::map<std::string, Driver>;
  const std::lock_guard<std::mutex> lock(mutex);
  const std::string name(file);
  return drivers.try_emplace(name, name).first->second;
}

}  // namespace jaxsimplex
