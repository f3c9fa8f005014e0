// The part of CUDA C++ that the kernels use, for a host compiler.
#pragma once

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include <bit>
#include <utility>

#include "runtime.hpp"

// A kernel is one function, as on a device.
#define __global__ __attribute__((flatten))
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __grid_constant__
// The scheduler fills this section with rubbish before each block.
#define __shared__ static __attribute__((section("shared_memory")))

inline void __syncthreads(int line = __builtin_LINE()) { emulator::meet_block(false, line); }
inline int __syncthreads_or(bool flag, int line = __builtin_LINE()) {
  return emulator::meet_block(flag, line);
}
inline void __threadfence() { emulator::observer::fence(); }

inline void __syncwarp(unsigned mask) {
  emulator::meet_lanes(emulator::Meeting::kBarrier, mask, 0, 0);
}
inline unsigned __ballot_sync(unsigned mask, bool flag) {
  return emulator::meet_lanes(emulator::Meeting::kBallot, mask, flag, 0);
}
inline unsigned __shfl_sync(unsigned mask, unsigned value, unsigned lane) {
  return emulator::meet_lanes(emulator::Meeting::kShuffle, mask, value, lane);
}
inline double __shfl_xor_sync(unsigned mask, double value, unsigned distance) {
  const unsigned lane = (threadIdx.x ^ distance) % emulator::kWarpSize;
  return std::bit_cast<double>(emulator::meet_lanes(emulator::Meeting::kShuffle, mask,
                                                    std::bit_cast<uint64_t>(value), lane));
}

template <typename Word>
Word atomicAdd(Word* address, std::type_identity_t<Word> value) {
  return emulator::update(emulator::Atomic::kAdd, address, value);
}
template <typename Word>
Word atomicMax(Word* address, std::type_identity_t<Word> value) {
  return emulator::update(emulator::Atomic::kMax, address, value);
}
inline unsigned atomicInc(unsigned* address, unsigned last) {
  return emulator::update(emulator::Atomic::kIncrement, address, last);
}

// Mixed signs do not compile, since CUDA would silently take both as unsigned.
template <typename Whole>
Whole min(Whole a, Whole b) {
  return a < b ? a : b;
}
template <typename Whole>
Whole max(Whole a, Whole b) {
  return a > b ? a : b;
}

inline int __popc(unsigned bits) { return std::popcount(bits); }
inline int __clz(unsigned bits) { return std::countl_zero(bits); }
inline int __ffs(unsigned bits) { return __builtin_ffs(bits); }
inline int __float_as_int(float value) { return std::bit_cast<int>(value); }
inline float __int_as_float(int bits) { return std::bit_cast<float>(bits); }
inline long long __double_as_longlong(double value) { return std::bit_cast<long long>(value); }
inline double __longlong_as_double(long long bits) { return std::bit_cast<double>(bits); }

namespace emulator {

// As in cuLaunchKernel, each argument is read from its address as the type that the kernel
// declares. That is no access to global memory, so it is not instrumented.
template <class... Parameters>
void call(void (*kernel)(Parameters...), void** arguments) {
  [&]<size_t... i>(std::index_sequence<i...>) __attribute__((no_sanitize("thread"))) {
    kernel(*static_cast<Parameters*>(arguments[i])...);
  }(std::index_sequence_for<Parameters...>{});
}

}  // namespace emulator
