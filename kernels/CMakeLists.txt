cmake_minimum_required(VERSION 3.20)
project(gpu_pasr_kernels LANGUAGES CXX)

option(PASR_SANITIZE "Build with AddressSanitizer and UndefinedBehaviorSanitizer" OFF)

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)

# Fused multiply-adds would make scores, and so trees, differ between processors.
add_compile_options(-ffp-contract=off)
if(PASR_SANITIZE)
  add_compile_options(-O1 -g -fsanitize=address,undefined -fno-sanitize-recover=all)
  add_link_options(-fsanitize=address,undefined)
endif()

find_package(Threads REQUIRED)
file(GLOB_RECURSE engine_sources CONFIGURE_DEPENDS cpu/*.cpp)
add_library(engine STATIC ${engine_sources})
target_compile_options(engine PRIVATE -Wall -Wextra)
target_link_libraries(engine PUBLIC Threads::Threads)

# From Python 3.12, pyproject.toml asks for the stable ABI. Without that, STABLE_ABI does nothing.
find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module ${SKBUILD_SABI_COMPONENT})
execute_process(
  COMMAND "${Python_EXECUTABLE}" -m nanobind --cmake_dir
  OUTPUT_STRIP_TRAILING_WHITESPACE OUTPUT_VARIABLE nanobind_ROOT)
find_package(nanobind CONFIG REQUIRED)
nanobind_add_module(_kernels STABLE_ABI NOMINSIZE bindings/module.cpp bindings/forests.cpp bindings/boosting.cpp
  bindings/neighbourhoods.cpp
                    bindings/device.cpp)
target_link_libraries(_kernels PRIVATE engine)

install(TARGETS _kernels LIBRARY DESTINATION gpu_pasr)
install(DIRECTORY common cuda DESTINATION gpu_pasr/kernels)
