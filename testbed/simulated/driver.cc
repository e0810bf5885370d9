// A stand-in for NVIDIA's driver, which runs kernels on this CPU. What it takes for a cubin is
// the path of a library that was compiled from grid.cc.
#include <dlfcn.h>

#include <atomic>

#include "xla/ffi/api/c_api.h"

namespace {

// Of `CUresult`.
constexpr int kInvalidValue = 1, kInvalidImage = 200, kNotFound = 500, kLaunchFailed = 719;

int the_stream;
std::atomic<XLA_FFI_Handler*> real_handler;
std::atomic<int> launch_result, capability{90}, launches;

XLA_FFI_Error* get_stream(XLA_FFI_Stream_Get_Args* arguments) {
  arguments->stream = &the_stream;
  return nullptr;
}

}  // namespace

extern "C" {

int cuGetErrorName(int code, const char** name) {
  *name = code == kLaunchFailed ? "CUDA_ERROR_LAUNCH_FAILED" : nullptr;
  return *name ? 0 : kInvalidValue;
}

int cuGetErrorString(int code, const char** words) {
  *words = code == kLaunchFailed ? "unspecified launch failure" : nullptr;
  return *words ? 0 : kInvalidValue;
}

int cuDeviceGet(int* device, int ordinal) { return *device = ordinal, 0; }

int cuDeviceGetAttribute(int* value, int attribute, int) {
  *value = attribute == 75 ? capability / 10 : capability % 10;
  return attribute == 75 || attribute == 76 ? 0 : kInvalidValue;
}

int cuLibraryLoadData(void** library, const void* code, int*, void**, unsigned, int*, void**,
                      unsigned) {
  return (*library = dlopen(static_cast<const char*>(code), RTLD_NOW)) ? 0 : kInvalidImage;
}

int cuLibraryGetKernel(void** kernel, void* library, const char* name) {
  return dlsym(library, name) && (*kernel = dlsym(library, "run_grid")) ? 0 : kNotFound;
}

int cuLaunchKernel(void* kernel, unsigned blocks, unsigned down, unsigned deep, unsigned threads,
                   unsigned high, unsigned thick, unsigned shared_bytes, void* stream,
                   void** arguments, void** extra) {
  if (blocks == 0 || down * deep * high * thick != 1 || shared_bytes || extra) return kInvalidValue;
  if (stream != &the_stream) return kInvalidValue;
  if (launch_result) return launch_result;
  ++launches;
  const auto run_grid = reinterpret_cast<bool (*)(unsigned, unsigned, const void*)>(kernel);
  return run_grid(blocks, threads, arguments[0]) ? 0 : kLaunchFailed;
}

void simulate(XLA_FFI_Handler* handler) { real_handler = handler; }
void fail_launches_with(int code) { launch_result = code; }
void claim_capability(int claimed) { capability = claimed; }
int launch_count() { return launches; }

// The real handler for CUDA, called by XLA's back end for CPUs, which has no stream to give.
XLA_FFI_Error* launch_from_a_cpu(XLA_FFI_CallFrame* given) {
  XLA_FFI_CallFrame frame = *given;
  XLA_FFI_Api api = *given->api;
  api.XLA_FFI_Stream_Get = get_stream;
  frame.api = &api;
  return real_handler.load()(&frame);
}
}
