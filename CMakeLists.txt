# The native kernel. pip runs this through scikit-build-core, and the Makefile runs it directly.
cmake_minimum_required(VERSION 3.18)
project(jaxsimplex LANGUAGES NONE)

option(JAXSIMPLEX_STRICT "Fail on a warning, or without a compiler" OFF)
option(JAXSIMPLEX_PORTABLE "Build for every x86-64 processor, and not only for this one" OFF)
option(JAXSIMPLEX_TESTS "Build the kernel's tests under the sanitisers, and not the library" OFF)

include(CheckLanguage)
check_language(CXX)
if(CMAKE_CXX_COMPILER)
  enable_language(CXX)
endif()
if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang" OR WIN32)
  if(JAXSIMPLEX_STRICT)
    message(FATAL_ERROR "The native kernel needs GCC or Clang.")
  endif()
  message(WARNING "No GCC or Clang was found, so jaxsimplex will run without its native kernel.")
  return()
endif()

# The bounds are proved for IEEE arithmetic, so flags that relax it are removed. When linking, some
# of them would also add code that flushes subnormals in the whole process.
set(relaxing "-Ofast|-ffast-math|-f(unsafe|associative|reciprocal|finite)-math[-a-z]*")
string(APPEND relaxing "|-fno-(signed-zeros|honor-[a-z]+)|-fapprox-func|-fsingle-precision-constant")
string(APPEND relaxing "|-f(fp-model|fp-eval-method|denormal-fp-math)[-a-z0-9]*=[^ ]+")
string(APPEND relaxing "|-mfpmath=[^ ]+|-mrecip[^ ]*|-mdaz-ftz|-mpc[0-9]+")
foreach(flags CXX_COMPILER_ARG1 CXX_FLAGS CXX_FLAGS_RELEASE MODULE_LINKER_FLAGS EXE_LINKER_FLAGS)
  string(REGEX REPLACE "${relaxing}" "" CMAKE_${flags} "${CMAKE_${flags}}")
endforeach()
# These undo the same flags where a compiler's wrapper or a response file puts them first. What gets
# past both is caught when the kernel is loaded.
set(strict_arithmetic -fno-fast-math -fno-unsafe-math-optimizations)
add_compile_options(${strict_arithmetic})
add_link_options(${strict_arithmetic})

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(source ${CMAKE_CURRENT_SOURCE_DIR}/jaxsimplex/linalg/native)

add_compile_options(-Wall -Wextra -Wno-psabi -fno-math-errno -ffp-contract=fast)
if(CMAKE_CXX_COMPILER_ID MATCHES "Clang")
  # Masks are joined with &, since the same code serves vectors and plain numbers.
  add_compile_options(-Wno-unknown-warning-option -Wno-bitwise-instead-of-logical)
endif()
if(JAXSIMPLEX_STRICT)
  add_compile_options(-Werror)
endif()
if(JAXSIMPLEX_TESTS)
  add_compile_options(-O0 -g1 -fsanitize=address,undefined -fno-sanitize-recover=all)
  add_link_options(-fsanitize=address,undefined)
else()
  # Elsewhere -O3 takes up to twice as long, and gains nothing but the writing out of short loops.
  add_compile_options(-O2 $<$<CXX_COMPILER_ID:GNU>:-fpeel-loops>)
  set_source_files_properties(${source}/cpu/small_sets.cc ${source}/cpu/sets.cc ${source}/cpu/kernel.cc
    PROPERTIES COMPILE_OPTIONS -O3)
endif()

# The plainest comes first, so that a library function which the builds share is its own.
set(builds baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  if(JAXSIMPLEX_PORTABLE OR CMAKE_CROSSCOMPILING)
    list(APPEND builds avx2 avx512)
  else()
    file(WRITE ${CMAKE_BINARY_DIR}/best.cc "#include <cstdio>\n#include \"${source}/cpu/processor.h\"
      int main() { std::printf(\"%s\", jaxsimplex::best_instruction_set()); }")
    try_run(failed compiled ${CMAKE_BINARY_DIR} ${CMAKE_BINARY_DIR}/best.cc RUN_OUTPUT_VARIABLE best)
    if(compiled AND NOT failed)
      set(builds ${best})
    endif()
  endif()
endif()
message(STATUS "jaxsimplex's kernel will be compiled for: ${builds}")

set(flags_avx2 -mavx2 -mfma)
set(flags_avx512 ${flags_avx2} -mavx512f -mavx512dq -mavx512vl -mavx512bw)
# The slowest to compile come first, so that the cores finish together.
set(parts small_sets fits short_formats sets single_sets kernel)
list(TRANSFORM parts REPLACE ".+" "${source}/cpu/\\0.cc")
foreach(build ${builds})
  add_library(${build} OBJECT ${parts})
  target_compile_definitions(${build} PRIVATE JAXSIMPLEX_ISA=${build})
  target_compile_options(${build} PRIVATE ${flags_${build}})
  # Fixed sizes are half of the time to compile, which x86 without AVX2 is spared.
  if(NOT (build STREQUAL baseline AND CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64"))
    target_compile_definitions(${build} PRIVATE JAXSIMPLEX_FIXED_SIZES)
  endif()
  list(APPEND kernels $<TARGET_OBJECTS:${build}>)
  list(APPEND built JAXSIMPLEX_HAS_${build})
endforeach()

find_package(Python REQUIRED COMPONENTS Interpreter)
execute_process(
  COMMAND ${Python_EXECUTABLE} -c
          "import importlib.util as u; print(u.find_spec('jaxlib').submodule_search_locations[0])"
  OUTPUT_VARIABLE jaxlib OUTPUT_STRIP_TRAILING_WHITESPACE)

if(JAXSIMPLEX_TESTS)
  add_executable(kernel_test tests/linalg/kernel_test.cc ${kernels})
  add_executable(boundary_test tests/linalg/boundary_test.cc)
  foreach(test kernel_test boundary_test)
    target_include_directories(${test} PRIVATE ${source}/cpu)
    target_compile_definitions(${test} PRIVATE ${built})
  endforeach()
  find_package(Threads REQUIRED)
  target_include_directories(boundary_test SYSTEM PRIVATE ${jaxlib}/include)
  target_link_libraries(boundary_test Threads::Threads)
  return()
endif()

# The handlers run on any processor, so they come before the code that does not.
add_library(handlers OBJECT ${source}/cpu/handler.cc ${source}/cuda/handler.cc)
# As one file, since most of the time goes on XLA's headers.
set_target_properties(handlers PROPERTIES UNITY_BUILD ON)
target_compile_options(handlers PRIVATE -O1)
target_compile_definitions(handlers PRIVATE ${built})
target_include_directories(handlers SYSTEM PRIVATE ${jaxlib}/include)
add_library(kernel MODULE $<TARGET_OBJECTS:handlers> ${kernels})
target_link_libraries(kernel ${CMAKE_DL_LIBS})
set_target_properties(kernel PROPERTIES PREFIX "lib" SUFFIX ".so")
install(TARGETS kernel DESTINATION jaxsimplex/linalg/native)
