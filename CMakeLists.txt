# The native kernel. pip runs this through scikit-build-core; `make native-test` builds its tests.
cmake_minimum_required(VERSION 3.18)
project(jaxsimplex LANGUAGES NONE)

option(JAXSIMPLEX_STRICT "Fail on a warning, or without a compiler" OFF)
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
set(source ${CMAKE_CURRENT_SOURCE_DIR}/jaxsimplex/linalg/native/src)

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
endif()

# The baseline is linked first, so that a library function which the builds share is the baseline's.
set(builds baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  list(APPEND builds avx2 avx512)
  add_compile_definitions(JAXSIMPLEX_X86_BUILDS)
endif()
set(flags_avx2 -mavx2 -mfma)
set(flags_avx512 ${flags_avx2} -mavx512f -mavx512dq -mavx512vl -mavx512bw)
foreach(build ${builds})
  add_library(${build} OBJECT ${source}/kernel.cc ${source}/tape.cc)
  target_compile_definitions(${build} PRIVATE JAXSIMPLEX_ISA=${build})
  target_compile_options(${build} PRIVATE ${flags_${build}})
  list(APPEND kernels $<TARGET_OBJECTS:${build}>)
endforeach()

find_package(Python REQUIRED COMPONENTS Interpreter)
execute_process(
  COMMAND ${Python_EXECUTABLE} -c
          "import importlib.util as u; print(u.find_spec('jaxlib').submodule_search_locations[0])"
  OUTPUT_VARIABLE jaxlib OUTPUT_STRIP_TRAILING_WHITESPACE)

if(JAXSIMPLEX_TESTS)
  add_executable(kernel_test tests/linalg/kernel_test.cc ${kernels})
  add_executable(boundary_test tests/linalg/boundary_test.cc)
  add_executable(tape_test tests/linalg/tape_test.cc ${kernels})
  foreach(test kernel_test boundary_test tape_test)
    target_include_directories(${test} PRIVATE ${source})
  endforeach()
  find_package(Threads REQUIRED)
  target_include_directories(boundary_test SYSTEM PRIVATE ${jaxlib}/include)
  target_link_libraries(boundary_test Threads::Threads)
  return()
endif()

add_library(kernel MODULE ${source}/handler.cc ${source}/tape_handler.cc ${kernels})
target_include_directories(kernel SYSTEM PRIVATE ${jaxlib}/include)
set_target_properties(kernel PROPERTIES PREFIX "lib" SUFFIX ".so")
install(TARGETS kernel DESTINATION jaxsimplex/linalg/native)
