// A feature's ranks and values, and the order in which a node draws its features.
#pragma once

#include "teams.cuh"

namespace pasr {

constexpr i32 kHighestRank = 0x7fffffff;

// The device's RankedColumn.
struct Column {
  const u32* packed_ranks;
  const double* values;
  i32 missing_rank;
  u32 width_shift;
  bool has_missing;

  // An aligned word is read whatever the width, so that lanes on different columns stay together.
  PASR_METHOD i32 rank(i32 row) const {
    const u32 byte = static_cast<u32>(row) << width_shift;
    const u32 word = packed_ranks[byte / 4];
    return static_cast<i32>(word >> (byte % 4 * 8) & 0xffffffffu >> (32 - (8 << width_shift)));
  }

  // Missing values move to the bottom if they go left.
  PASR_METHOD i32 candidate_rank(i32 row, bool missing_goes_left) const {
    const i32 own = rank(row);
    return missing_goes_left & (own == missing_rank) ? 0 : own;
  }

  PASR_METHOD double midpoint(i32 lower_rank, i32 upper_rank) const {
    const double below = values[lower_rank], above = values[upper_rank];
    const double middle = below / 2 + above / 2;
    if (middle < above) return middle;
    return upper_rank == missing_rank ? infinity() : below;
  }
};

PASR_DEVICE Column column_of(const Job& job, u32 feature) {
  const ColumnRecord record = job.columns[feature];
  const double* values = job.matrix + record.first_word;
  return {reinterpret_cast<const u32*>(values + record.missing_rank + 1), values,
          record.missing_rank, record.width_shift, record.has_missing != 0};
}

// What cpu/feature_draw.hpp's shuffle gives at one draw, without its table: the place drawn is
// followed back through the earlier swaps.
PASR_DEVICE u32 drawn_feature(const Job& job, Key node, u32 draw) {
  const auto place_drawn = [&](u32 at) {
    return at + uniform_below(feature_bits(node, at), job.n_features - at);
  };
  u32 place = place_drawn(draw);
  while (draw-- > 0) place = place_drawn(draw) == place ? draw : place;
  return place;
}

// The ranks of a node's rows that are not missing, and the number that are.
struct Extent {
  i32 lowest, highest, n_missing;

  PASR_METHOD bool varies() const { return highest > 0 && (lowest < highest || n_missing > 0); }
};

PASR_DEVICE Extent merged(Extent a, Extent b) {
  return {min(a.lowest, b.lowest), max(a.highest, b.highest), a.n_missing + b.n_missing};
}

template <typename Team, typename RankAt>
PASR_DEVICE Extent find_extent(const Team& team, const Column& column, u32 size, RankAt rank_at) {
  return fold(team, size, Extent{kHighestRank, 0, 0}, [&](u32 place) {
    const i32 rank = rank_at(place);
    const bool missing = rank == column.missing_rank;
    return Extent{missing ? kHighestRank : rank, missing ? 0 : rank, missing};
  });
}

// The threshold that a random split tries, for a feature that varies.
PASR_DEVICE double random_threshold(const Column& column, Extent extent, Key node, u32 draw) {
  const double low = column.values[extent.lowest], high = column.values[extent.highest];
  const double share = uniform_real(threshold_bits(node, draw));
  const double point = (1 - share) * low + share * high;
  return point > low && point < high ? point : low;
}

// The same as a cut, which is still to be scored.
PASR_DEVICE Cut random_cut(const Column& column, Extent extent, Key node, u32 draw) {
  const double threshold = random_threshold(column, extent, node, draw);
  const bool missing_goes_left = extent.n_missing > 0 && threshold_bits(node, draw) & 1;
  i32 rank = extent.lowest;
  for (i32 highest = extent.highest; rank < highest;) {
    const i32 middle = (rank + highest + 1) / 2;
    const bool is_left = column.values[middle] <= threshold;
    rank = is_left ? middle : rank;
    highest = is_left ? highest : middle - 1;
  }
  return {-1, static_cast<i32>(2 * draw + missing_goes_left), rank};
}

}  // namespace pasr
