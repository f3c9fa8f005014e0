// The instruction sets that hot loops are compiled for. All of them give the same bits.
#pragma once

#include "limits.hpp"

namespace pasr {

// Fastest is the only choice outside tests. A loop with no code for a path takes the next narrower.
enum class VectorPath { kFastest, kBaseline, kAvx2, kAvx512 };

inline bool has_avx2() {
#if defined(__x86_64__)
  return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("bmi") &&
         __builtin_cpu_supports("bmi2") && __builtin_cpu_supports("popcnt");
#else
  return false;
#endif
}

inline bool has_avx512() {
#if defined(__x86_64__)
  return has_avx2() && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl") &&
         __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq");
#else
  return false;
#endif
}

// Never returns kFastest. Throws if this processor cannot run the path.
inline VectorPath resolve(VectorPath path) {
  require(path != VectorPath::kAvx2 || has_avx2(), "this processor has no AVX2");
  require(path != VectorPath::kAvx512 || has_avx512(), "this processor has no AVX-512");
  if (path != VectorPath::kFastest) return path;
  return has_avx512() ? VectorPath::kAvx512
         : has_avx2() ? VectorPath::kAvx2
                      : VectorPath::kBaseline;
}

}  // namespace pasr
