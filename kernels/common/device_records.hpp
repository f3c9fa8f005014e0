// What passes between the host engine and the CUDA grower.
#pragma once

#include "portable.hpp"

namespace pasr {

// Where a RankedColumn lies in the device's copy of X, which is 8-byte words: its values by rank,
// and then its packed ranks. One load fetches a record.
struct alignas(16) ColumnRecord {
  u64 first_word;
  i32 missing_rank;
  u16 width_shift;
  u16 has_missing;
};

// A whole tree comes back as its sampled rows in leaf order, left to right: a MemberRecord and a
// SplitRecord at each place. A split is kept at the first place of its right side.
struct MemberRecord {
  i32 row;
  i32 count;  // 0 if no row of a leaf is here
};

struct SplitRecord {
  double threshold;
  u32 code;   // twice the feature, plus 1 if missing values go left
  u32 level;  // the node's depth plus 1, or 0 if no split is here
};

// A delegate's word holds its row, and above that the leaf's size in rows as a tiny float.
constexpr u32 kDelegateRowBits = 24, kSizeMantissaBits = 3;

}  // namespace pasr
