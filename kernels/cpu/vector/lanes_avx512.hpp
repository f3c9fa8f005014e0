// The operations of lanes.hpp that depend on the instruction set, for AVX-512.
#pragma once

namespace pasr::avx512 {

inline Ints lane_numbers() { return Ints{0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15}; }

template <u32 kFirstLane>
inline Quad quad_at(Ints lanes) {
  return (Quad)_mm512_maskz_extracti32x4_epi32(0xf, (__m512i)lanes, kFirstLane / 4);
}

inline u32 sign_bits(Ints lanes) { return _mm512_movepi32_mask((__m512i)lanes); }
inline u32 to_bits(Ints mask) { return sign_bits(mask); }

inline u32 count_bits(u32 bits) { return static_cast<u32>(_mm_popcnt_u32(bits)); }

inline Ints set_lanes(Ints lanes, u32 bits) {
  return (Ints)_mm512_maskz_compress_epi32(static_cast<__mmask16>(bits), (__m512i)lanes);
}

inline Halves load_halves(const u64* words) {
  const __m512i first = load_as<__m512i>(words), second = load_as<__m512i>(words + kLanes / 2);
  return {(Ints)_mm512_permutex2var_epi32(first, (__m512i)(2 * lane_numbers()), second),
          (Ints)_mm512_permutex2var_epi32(first, (__m512i)(2 * lane_numbers() + 1), second)};
}

}  // namespace pasr::avx512
