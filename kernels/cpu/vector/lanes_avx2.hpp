// The operations of lanes.hpp that depend on the instruction set, for AVX2. lanes_baseline.hpp is
// the readable twin.
#pragma once

namespace pasr::avx2 {

inline Ints lane_numbers() { return Ints{0, 1, 2, 3, 4, 5, 6, 7}; }

template <u32 kFirstLane>
inline Quad quad_at(Ints lanes) {
  if constexpr (kFirstLane == 0) return (Quad)_mm256_castsi256_si128((__m256i)lanes);
  return (Quad)_mm256_extracti128_si256((__m256i)lanes, 1);
}

inline u32 sign_bits(Ints lanes) { return static_cast<u32>(_mm256_movemask_ps((__m256)lanes)); }
inline u32 to_bits(Ints mask) { return sign_bits(mask); }

inline u32 count_bits(u32 bits) { return static_cast<u32>(_mm_popcnt_u32(bits)); }

inline Ints set_lanes_first(Ints lanes, u32 bits) {
  const __m256i order = _mm256_cvtepu8_epi32(_mm_loadu_si64(kSetLanesFirst[bits].data()));
  return (Ints)_mm256_permutevar8x32_epi32((__m256i)lanes, order);
}

inline Ints set_lanes(Ints lanes, u32 bits) { return set_lanes_first(lanes, bits); }

inline Halves load_halves(const u64* words) {
  const auto two = [&](u32 word) { return load_as<__m128>(words + word); };
  const __m256 first = _mm256_setr_m128(two(0), two(4)), second = _mm256_setr_m128(two(2), two(6));
  return {(Ints)_mm256_shuffle_ps(first, second, 0x88),
          (Ints)_mm256_shuffle_ps(first, second, 0xdd)};
}

// Separate loads, because the gather instruction is no faster on most processors and far slower on
// some.
inline Ints gather_ranks(const RankedColumn& column, const i32* rows) {
  const unsigned char* bytes = column.packed_ranks;
  const u32 shift = column.width_shift;
  const auto word = [&](u32 lane) {
    return splat(load_as<i32>(bytes + (static_cast<u32>(rows[lane]) << shift)));
  };
  const __m256i pair0 = _mm256_blend_epi32((__m256i)word(0), (__m256i)word(1), 0xaa);
  const __m256i pair1 = _mm256_blend_epi32((__m256i)word(2), (__m256i)word(3), 0xaa);
  const __m256i pair2 = _mm256_blend_epi32((__m256i)word(4), (__m256i)word(5), 0xaa);
  const __m256i pair3 = _mm256_blend_epi32((__m256i)word(6), (__m256i)word(7), 0xaa);
  const __m256i words = _mm256_blend_epi32(_mm256_blend_epi32(pair0, pair1, 0xcc),
                                           _mm256_blend_epi32(pair2, pair3, 0xcc), 0xf0);
  return (Ints)words & static_cast<i32>(column.width_mask);
}

inline u32 bits_sent_left(const Split& split, const double* values, const i32* places) {
  const auto value = [&](u32 lane) { return _mm256_broadcast_sd(values + places[lane]); };
  const auto four_from = [&](u32 lane) {
    return _mm256_blend_pd(_mm256_blend_pd(value(lane), value(lane + 1), 0b1010),
                           _mm256_blend_pd(value(lane + 2), value(lane + 3), 0b1010), 0b1100);
  };
  const __m256d threshold = _mm256_set1_pd(split.threshold);
  const __m256d low = four_from(0), high = four_from(4);
  const auto bits = [](__m256d first, __m256d second) {
    return static_cast<u32>(_mm256_movemask_pd(first) | _mm256_movemask_pd(second) << 4);
  };
  if (split.missing_goes_left) {
    return bits(_mm256_cmp_pd(low, threshold, _CMP_NGT_UQ),
                _mm256_cmp_pd(high, threshold, _CMP_NGT_UQ));
  }
  return bits(_mm256_cmp_pd(low, threshold, _CMP_LE_OQ),
              _mm256_cmp_pd(high, threshold, _CMP_LE_OQ));
}

// A 4 x 4 transpose within each half of the vectors.
inline Fields transpose_halves(const Fields& in) {
  const __m256i low01 = _mm256_unpacklo_epi32((__m256i)in.field[0], (__m256i)in.field[1]);
  const __m256i high01 = _mm256_unpackhi_epi32((__m256i)in.field[0], (__m256i)in.field[1]);
  const __m256i low23 = _mm256_unpacklo_epi32((__m256i)in.field[2], (__m256i)in.field[3]);
  const __m256i high23 = _mm256_unpackhi_epi32((__m256i)in.field[2], (__m256i)in.field[3]);
  return {{(Ints)_mm256_unpacklo_epi64(low01, low23), (Ints)_mm256_unpackhi_epi64(low01, low23),
           (Ints)_mm256_unpacklo_epi64(high01, high23),
           (Ints)_mm256_unpackhi_epi64(high01, high23)}};
}

inline Fields to_fields(const Quad* quads) {
  Fields paired;
  for (u32 index = 0; index < 4; ++index) {
    paired.field[index] = (Ints)_mm256_setr_m128i((__m128i)quads[index], (__m128i)quads[index + 4]);
  }
  return transpose_halves(paired);
}

inline void store_quads(i32* to, const Fields& fields) {
  const Fields paired = transpose_halves(fields);
  for (u32 index = 0; index < 4; ++index) {
    store(to + 4 * index, _mm256_castsi256_si128((__m256i)paired.field[index]));
    store(to + 4 * index + 16, _mm256_extracti128_si256((__m256i)paired.field[index], 1));
  }
}

}  // namespace pasr::avx2
