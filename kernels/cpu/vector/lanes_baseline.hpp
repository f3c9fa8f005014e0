// The operations of lanes.hpp that depend on the instruction set, in portable form.
#pragma once

namespace pasr::baseline {

inline Ints lane_numbers() { return Ints{0, 1, 2, 3}; }

// Four consecutive lanes.
template <u32 kFirstLane>
inline Quad quad_at(Ints lanes) {
  return lanes;
}

inline u32 to_bits(Ints mask) {
  const Ints bits = mask & Ints{1, 2, 4, 8};
  return static_cast<u32>(bits[0] | bits[1] | bits[2] | bits[3]);
}

inline u32 sign_bits(Ints lanes) { return to_bits(lanes < 0); }

inline u32 count_bits(u32 bits) { return 0x4332322132212110ULL >> (4 * bits) & 7; }

inline Ints set_lanes_first(Ints lanes, u32 bits) {
  const auto& order = kSetLanesFirst[bits];
  return Ints{lanes[order[0]], lanes[order[1]], lanes[order[2]], lanes[order[3]]};
}

// The same, but the lanes after the set's may hold anything.
inline Ints set_lanes(Ints lanes, u32 bits) { return set_lanes_first(lanes, bits); }

inline Halves load_halves(const u64* words) {
  const Ints first = load_as<Ints>(words), second = load_as<Ints>(words + 2);
  return {Ints{first[0], first[2], second[0], second[2]},
          Ints{first[1], first[3], second[1], second[3]}};
}

inline Ints gather_ranks(const RankView& column, const i32* rows) {
  return Ints{column.rank(rows[0]), column.rank(rows[1]), column.rank(rows[2]),
              column.rank(rows[3])};
}

inline u32 bits_sent_left(const Split& split, const double* values, const i32* places) {
  u32 bits = 0;
  for (u32 lane = 0; lane < kLanes; ++lane) bits |= split.sends_left(values[places[lane]]) << lane;
  return bits;
}

inline Fields to_fields(const Quad* quads) {
  Fields fields;
  for (u32 index = 0; index < 4; ++index) {
    fields.field[index] = Ints{quads[0][index], quads[1][index], quads[2][index], quads[3][index]};
  }
  return fields;
}

inline void store_quads(i32* to, const Fields& fields) {
  store(to, to_fields(fields.field));  // a 4 x 4 transpose is its own inverse
}

}  // namespace pasr::baseline
