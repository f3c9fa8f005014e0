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

// The word at `address(lane)` in each lane. Separate loads, because the gather instruction is no
// faster on most processors and far slower on some.
[[gnu::always_inline]] inline Ints gather_words(auto address) {
  const auto word = [&](u32 lane) { return (__m256i)splat(load_as<i32>(address(lane))); };
  const __m256i pair0 = _mm256_blend_epi32(word(0), word(1), 0xaa);
  const __m256i pair1 = _mm256_blend_epi32(word(2), word(3), 0xaa);
  const __m256i pair2 = _mm256_blend_epi32(word(4), word(5), 0xaa);
  const __m256i pair3 = _mm256_blend_epi32(word(6), word(7), 0xaa);
  return (Ints)_mm256_blend_epi32(_mm256_blend_epi32(pair0, pair1, 0xcc),
                                  _mm256_blend_epi32(pair2, pair3, 0xcc), 0xf0);
}

[[gnu::always_inline]] inline Ints gather_ranks(const RankView& column, const i32* rows) {
  const unsigned char* bytes = column.bytes;
  const u32 shift = column.shift;
  return gather_words([&](u32 lane) { return bytes + (static_cast<u32>(rows[lane]) << shift); }) &
         static_cast<i32>(column.mask);
}

// Calls `use(pick)`. `pick(row)` reads a row of ranks at each lane's byte offset, and moves the
// rank `up` bits to the left. The other bits are undefined.
[[gnu::always_inline]] inline void with_picker(const i32* offsets, u32, i32 up, auto use) {
  size_t held[kLanes];
  std::copy_n(offsets, kLanes, held);
  use([&](const unsigned char* row) {
    const Ints words = gather_words([&](u32 lane) { return row + held[lane]; });
    return (Ints)_mm256_slli_epi32((__m256i)words, up);
  });
}

// Joins lanes into 64-bit words. Of every four, the first vector takes two and the second two.
inline std::pair<Doubles, Doubles> interleave(Ints low, Ints high) {
  return {(Doubles)_mm256_unpacklo_epi32((__m256i)low, (__m256i)high),
          (Doubles)_mm256_unpackhi_epi32((__m256i)low, (__m256i)high)};
}

inline Halves deinterleave(Doubles first, Doubles second) {
  return {(Ints)_mm256_shuffle_ps((__m256)first, (__m256)second, 0x88),
          (Ints)_mm256_shuffle_ps((__m256)first, (__m256)second, 0xdd)};
}

inline Halves load_halves(const u64* words) {
  const auto two = [&](u32 word) { return load_as<__m128d>(words + word); };
  return deinterleave(_mm256_setr_m128d(two(0), two(4)), _mm256_setr_m128d(two(2), two(6)));
}

inline void put_in_order(Doubles& lower, Doubles& upper) {
  const Doubles first = lower, second = upper;
  lower = _mm256_min_pd(first, second);
  upper = _mm256_max_pd(first, second);
}

[[gnu::always_inline]] inline u32 bits_sent_left(const Split& split, const double* values,
                                                 const i32* places) {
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

[[gnu::always_inline]] inline void transpose(Ints* square) {
  const Fields top = transpose_halves({{square[0], square[1], square[2], square[3]}});
  const Fields bottom = transpose_halves({{square[4], square[5], square[6], square[7]}});
  for (u32 index = 0; index < 4; ++index) {
    const __m256i first = (__m256i)top.field[index], second = (__m256i)bottom.field[index];
    square[index] = (Ints)_mm256_permute2x128_si256(first, second, 0x20);
    square[index + 4] = (Ints)_mm256_permute2x128_si256(first, second, 0x31);
  }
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
