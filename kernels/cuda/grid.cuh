// A thread's place in a one-dimensional launch. Indices are 64-bit, and every kernel strides over
// its work, so any grid covers any size.
#pragma once

#include "../common/portable.hpp"

namespace pasr {

constexpr int kWarpSize = 32;
// Every launch uses this block size; see THREADS_PER_BLOCK in gpu_pasr/_gpu/launch.py.
constexpr int kBlockSize = 128;

static __device__ inline i64 thread_in_grid() {
  return static_cast<i64>(blockIdx.x) * kBlockSize + threadIdx.x;
}

static __device__ inline i64 threads_in_grid() { return static_cast<i64>(gridDim.x) * kBlockSize; }

}  // namespace pasr
