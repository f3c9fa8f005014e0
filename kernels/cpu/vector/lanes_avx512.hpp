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

[[gnu::always_inline]] inline void with_picker(const i32* offsets, u32 row_shift, i32 up,
                                               auto use) {
  const Ints words = load(offsets) >> 2, turns = up - (load(offsets) & 3) * 8;
  const auto from_one = [=](__m512i all) {
    return (Ints)_mm512_maskz_permutexvar_epi32(0xffff, (__m512i)words, all);
  };
  const auto from_two = [=](const unsigned char* row) {
    return (Ints)_mm512_permutex2var_epi32(load_as<__m512i>(row), (__m512i)words,
                                           load_as<__m512i>(row + 64));
  };
  use([=](const unsigned char* row) {
    const Ints picked = row_shift < 6    ? from_one(_mm512_castsi256_si512(load_as<__m256i>(row)))
                        : row_shift == 6 ? from_one(load_as<__m512i>(row))
                        : row_shift == 7 ? from_two(row)
                                         : (words < 32 ? from_two(row) : from_two(row + 128));
    return (Ints)_mm512_maskz_rolv_epi32(0xffff, (__m512i)picked, (__m512i)turns);
  });
}

// Four rounds of zipping the first half of the vectors with the second.
[[gnu::always_inline]] inline void transpose(Ints* square) {
  const Ints low = (lane_numbers() >> 1) + (lane_numbers() & 1) * 16, high = low + 8;
#pragma GCC unroll 4
  for (u32 round = 0; round < 4; ++round) {
    Ints zipped[kLanes];
#pragma GCC unroll 16
    for (u32 index = 0; index < kLanes; ++index) {
      zipped[index] = (Ints)_mm512_permutex2var_epi32((__m512i)square[index / 2],
                                                      (__m512i)(index % 2 ? high : low),
                                                      (__m512i)square[index / 2 + kLanes / 2]);
    }
#pragma GCC unroll 16
    for (u32 index = 0; index < kLanes; ++index) square[index] = zipped[index];
  }
}

// The masked forms keep GCC 12 from a false warning about its own headers.
inline std::pair<Doubles, Doubles> interleave(Ints low, Ints high) {
  return {(Doubles)_mm512_maskz_unpacklo_epi32(0xffff, (__m512i)low, (__m512i)high),
          (Doubles)_mm512_maskz_unpackhi_epi32(0xffff, (__m512i)low, (__m512i)high)};
}

inline Halves deinterleave(Doubles first, Doubles second) {
  return {(Ints)_mm512_maskz_shuffle_ps(0xffff, (__m512)first, (__m512)second, 0x88),
          (Ints)_mm512_maskz_shuffle_ps(0xffff, (__m512)first, (__m512)second, 0xdd)};
}

inline void put_in_order(Doubles& lower, Doubles& upper) {
  const Doubles first = lower, second = upper;
  lower = _mm512_maskz_min_pd(0xff, first, second);
  upper = _mm512_maskz_max_pd(0xff, first, second);
}

}  // namespace pasr::avx512
