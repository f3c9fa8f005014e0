// Vectors of 32-bit lanes: sixteen with AVX-512, eight with AVX2, otherwise four. Arithmetic uses
// the compiler's vector extension; this file has the few operations that the extension lacks. A
// comparison gives -1 or 0 in each lane.
#pragma once

#include "shared_headers.hpp"

#include "../../common/split_score.hpp"

#if defined(PASR_AVX512)
#define PASR_PATH avx512
#elif defined(PASR_AVX2)
#define PASR_PATH avx2
#else
#define PASR_PATH baseline
#endif

namespace pasr::PASR_PATH {

#if defined(PASR_AVX512)
constexpr u32 kLanes = 16;
#elif defined(PASR_AVX2)
constexpr u32 kLanes = 8;
#else
constexpr u32 kLanes = 4;
#endif

using Ints = i32 __attribute__((vector_size(4 * kLanes)));
using Floats = float __attribute__((vector_size(4 * kLanes)));
using Doubles = double __attribute__((vector_size(4 * kLanes)));
using Shorts = short __attribute__((vector_size(4 * kLanes)));
using Quad = i32 __attribute__((vector_size(16)));
using FloatQuad = float __attribute__((vector_size(16)));

constexpr i32 kIntMax = std::numeric_limits<i32>::max();
constexpr u32 kAllLanes = (1u << kLanes) - 1;

template <typename Vector, typename Scalar>
inline Vector load_as(const Scalar* from) {
  Vector lanes;
  std::memcpy(&lanes, from, sizeof lanes);
  return lanes;
}
inline Ints load(const i32* from) { return load_as<Ints>(from); }
inline Floats load(const float* from) { return load_as<Floats>(from); }

template <typename Vector, typename Scalar>
inline void store(Scalar* to, Vector lanes) {
  std::memcpy(to, &lanes, sizeof lanes);
}

inline Ints splat(i32 value) { return value - Ints{}; }
inline Floats splat(float value) { return value - Floats{}; }
inline Floats to_floats(Ints lanes) { return __builtin_convertvector(lanes, Floats); }

inline Ints round_to_ints(Floats lanes) {
  const Ints signed_half = ((Ints)lanes & ~kIntMax) | (Ints)splat(0.5f);
  return __builtin_convertvector(lanes + (Floats)signed_half, Ints);
}

template <typename Vector>
inline Vector lane_min(Vector a, Vector b) {
  return a < b ? a : b;
}
template <typename Vector>
inline Vector lane_max(Vector a, Vector b) {
  return a > b ? a : b;
}
inline Ints lane_abs(Ints lanes) { return lanes < 0 ? -lanes : lanes; }
inline Floats lane_abs(Floats lanes) { return (Floats)((Ints)lanes & kIntMax); }

#if !defined(PASR_AVX512)
// For each set of lanes, as bits: the lanes in the set, then the others, each in order.
constexpr auto kSetLanesFirst = [] {
  std::array<std::array<unsigned char, kLanes>, 1u << kLanes> orders{};
  for (u32 set = 0; set < orders.size(); ++set) {
    u32 place = 0;
    for (const u32 wanted : {1u, 0u}) {
      for (unsigned char lane = 0; lane < kLanes; ++lane) {
        if ((set >> lane & 1) == wanted) orders[set][place++] = lane;
      }
    }
  }
  return orders;
}();
#endif

// The low and high halves of `kLanes` 64-bit words.
struct Halves {
  Ints low, high;
};

// Four vectors, each holding one field of `kLanes` quads.
struct Fields {
  Ints field[4];
};

}  // namespace pasr::PASR_PATH

#if defined(PASR_AVX512)
#include "lanes_avx512.hpp"
#elif defined(PASR_AVX2)
#include "lanes_avx2.hpp"
#else
#include "lanes_baseline.hpp"
#endif

namespace pasr::PASR_PATH {

// The lanes that hold one of the `remaining` elements of an array.
inline Ints lanes_within(u32 remaining) { return lane_numbers() < static_cast<i32>(remaining); }
inline u32 bits_within(u32 remaining) { return (1u << std::min(remaining, kLanes)) - 1; }

// Reductions. Halving the vector first is cheaper than shuffling across its halves.
template <typename Vector, typename Combine>
inline auto reduce_lanes(Vector lanes, Combine combine) {
  using Four = std::conditional_t<std::is_same_v<Vector, Ints>, Quad, FloatQuad>;
  Four four = (Four)quad_at<0>((Ints)lanes);
  if constexpr (kLanes >= 8) four = combine(four, (Four)quad_at<kLanes - 4>((Ints)lanes));
  if constexpr (kLanes == 16) {
    four = combine(four, combine((Four)quad_at<4>((Ints)lanes), (Four)quad_at<8>((Ints)lanes)));
  }
  four = combine(four, Four{four[2], four[3], four[0], four[1]});
  return combine(four, Four{four[1], four[0], four[3], four[2]})[0];
}

inline i32 sum_across(Ints lanes) {
  return reduce_lanes(lanes, [](Quad a, Quad b) { return a + b; });
}

template <typename Vector>
inline auto max_across(Vector lanes) {
  return reduce_lanes(lanes, [](auto a, auto b) { return lane_max(a, b); });
}

template <typename Vector>
inline auto min_across(Vector lanes) {
  return reduce_lanes(lanes, [](auto a, auto b) { return lane_min(a, b); });
}

}  // namespace pasr::PASR_PATH
