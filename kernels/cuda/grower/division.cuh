// From a node's best cut to its split, and to the side that each of its rows and queries takes.
#pragma once

#include "features.cuh"

namespace pasr {

struct Split {
  double threshold;
  u32 code;  // as in SplitRecord

  PASR_METHOD bool sends_left(double value) const {
    return (value <= threshold) | ((value != value) & code & 1);
  }

  PASR_METHOD bool sends_query_left(const Job& job, u32 query) const {
    return sends_left(job.queries[u64{code / 2} * job.n_queries + query]);
  }
};

// An honest tree drops a side with too little to predict from. Then the split is not kept, and the
// other side takes every held-back row and every query.
enum class Kept : u32 { kBoth, kLeft, kRight };

struct Division {
  Split split;
  Cut cut;
  u32 n_rows_left;
  u32 n_held_left;  // by the split
  Kept kept;

  PASR_METHOD u32 held_by_left(u32 n_held) const {
    return kept == Kept::kBoth ? n_held_left : kept == Kept::kLeft ? n_held : 0;
  }

  PASR_METHOD Split split_for_queries() const {
    if (kept == Kept::kBoth) return split;
    return kept == Kept::kLeft ? Split{infinity(), 1} : Split{not_a_number(), 0};
  }

  PASR_METHOD SplitRecord record(u32 depth) const {
    return {split.threshold, split.code, depth + 1};
  }
};

struct Sides {
  i32 left_highest, right_lowest, n_left, n_missing_right;
};

PASR_DEVICE Sides merged(Sides a, Sides b) {
  return {max(a.left_highest, b.left_highest), min(a.right_lowest, b.right_lowest),
          a.n_left + b.n_left, a.n_missing_right + b.n_missing_right};
}

template <typename Team>
PASR_DEVICE Division plan_division(const Team& team, const Job& job, const Rows& rows, u32 n_rows,
                                   u32 n_held, Key key, Cut cut) {
  const u32 draw = cut.candidate / 2, feature = drawn_feature(job, key, draw);
  const Column column = column_of(job, feature);
  const Sides sides = fold(team, n_rows, Sides{0, kHighestRank, 0, 0}, [&](u32 place) {
    const i32 rank = column.candidate_rank(rows.rows[place], cut.candidate & 1);
    const bool left = rank <= cut.rank;
    return Sides{left ? rank : 0, left ? kHighestRank : rank, left, rank == column.missing_rank};
  });
  Division division{{}, cut, static_cast<u32>(sides.n_left), 0, Kept::kBoth};
  Split& split = division.split;
  if (job.random_splits) {
    const auto rank_at = [&](u32 place) { return column.rank(rows.rows[place]); };
    split.threshold =
        random_threshold(column, find_extent(team, column, n_rows, rank_at), key, draw);
  } else {
    split.threshold = column.midpoint(sides.left_highest, sides.right_lowest);
  }
  // With no missing value to learn from, a missing query follows the majority.
  const bool follows_left = sides.n_missing_right == 0 && 2 * division.n_rows_left > n_rows;
  split.code = 2 * feature + ((cut.candidate & 1) | follows_left);
  if (!is_honest(job)) return division;

  const u32 held_left = fold(team, n_held, 0, [&](u32 place) -> i32 {
    return split.sends_left(column.values[column.rank(rows.rows[n_rows + place])]);
  });
  division.n_held_left = held_left;
  if (min(held_left, n_held - held_left) < job.min_samples_leaf) {
    division.kept = held_left > n_held - held_left ? Kept::kLeft : Kept::kRight;
  }
  return division;
}

// Calls move(place, new place). Held-back rows are partitioned even if one side takes them all, as
// on the CPU, since their order decides how a leaf's mean rounds.
template <typename Team, typename Move>
PASR_DEVICE void partition_rows(const Team& team, const Job& job, const Rows& rows, u32 n_rows,
                                u32 n_held, const Division& division, Move move) {
  const Column column = column_of(job, division.split.code / 2);
  const auto by_rank = [&](u32 place) {
    return column.candidate_rank(rows.rows[place], division.cut.candidate & 1) <= division.cut.rank;
  };
  partition(team, n_rows, 0, division.n_rows_left + division.held_by_left(n_held), by_rank, move);

  const auto by_value = [&](u32 place) {
    return division.split.sends_left(column.values[column.rank(rows.rows[n_rows + place])]);
  };
  const u32 left = division.kept == Kept::kRight ? n_rows : division.n_rows_left;
  const u32 right = (division.kept == Kept::kLeft ? left : n_rows) + division.n_held_left;
  partition(team, n_held, left, right, by_value,
            [&](u32 place, u32 new_place) { move(n_rows + place, new_place); });
}

}  // namespace pasr
