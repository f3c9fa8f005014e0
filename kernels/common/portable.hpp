// What the headers in this folder need in order to compile as both C++ and CUDA.
// They include no standard header, because NVRTC has none.
#pragma once

#if defined(__CUDACC__) || defined(__CUDACC_RTC__)
#define PASR_SHARED static __host__ __device__ inline
#else
#include <math.h>
#define PASR_SHARED static inline
#endif

namespace pasr {

using u8 = unsigned char;
using u16 = unsigned short;
using i32 = int;
using u32 = unsigned int;
using i64 = long long;
using u64 = unsigned long long;

}  // namespace pasr
