// A tree packed for keeping and for walking. Splits and leaves keep their numbers (see tree.hpp).
#pragma once

#include <bit>
#include <vector>

#include "../tree.hpp"
#include "common_leaves.hpp"

namespace pasr {

// Integers that sort as the doubles do, NaN apart. Both zeros give the same one, and a double with
// few digits, such as 2.5 or -17, gives one whose low half is zero.
inline i64 ordered_bits(double value) {
  const i64 bits = std::bit_cast<i64>(value), negative = bits >> 63;
  return ((bits & std::numeric_limits<i64>::max()) ^ negative) - negative;
}

// What nearly every step down a tree needs to know.
struct PackedSplit {
  // From the lowest bit: missing values go left; the feature; `right_leaves`, unless links are
  // wide; and, in the top bit, the left child is a leaf.
  u32 link;
  i32 threshold;  // the high half of its ordered bits
};

// How links are laid out, which is the same for all of an engine's trees.
struct LinkFormat {
  static constexpr u32 kLeftIsLeaf = 1u << 31;

  LinkFormat(const RankedMatrix& matrix, const Procedure& procedure);

  u32 side_bits;  // for Split::side
  bool is_wide;   // `right_leaves` might not fit in the link

  u32 side_mask() const { return (1u << side_bits) - 1; }
  u32 right_leaves(u32 link) const { return (link & ~kLeftIsLeaf) >> side_bits; }
};

struct StoredTree {
  std::vector<PackedSplit> splits;
  std::vector<u32> threshold_lows;  // empty if all are zero
  std::vector<u32> right_leaves;    // only if links are wide
  Leaves leaves;
  // If not empty, `leaves.leaf_values` lacks the common leaves, and each leaf has a code of 1 to 4
  // bytes: its number among the common leaves followed by the tree's own. Three bytes pad the end.
  std::vector<unsigned char> leaf_codes;

  // Calls `visit` on each array of `tree`, which may be const.
  static void for_each_array(auto& tree, auto visit) {
    visit(tree.splits);
    visit(tree.threshold_lows);
    visit(tree.right_leaves);
    Leaves::for_each_array(tree.leaves, visit);
    visit(tree.leaf_codes);
  }

  size_t n_leaves() const { return splits.size() + 1; }
  size_t n_bytes() const;

  // The inverse of ordered_bits.
  double threshold(size_t split) const {
    const u64 high = static_cast<u32>(splits[split].threshold);
    const u64 bits = high << 32 | (threshold_lows.empty() ? 0 : threshold_lows[split]);
    return bits >> 63 ? -std::bit_cast<double>(0 - bits) : std::bit_cast<double>(bits);
  }

  LeafReader reader(const CommonLeaves& common) const;
};

// Calls `visit(split, leaves on its left)` for each split in order, given `on_right(split)`, the
// leaves on its right. Throws if those counts do not describe a tree.
void visit_splits(size_t n_splits, auto on_right, auto visit) {
  // The leaves under each split; its parent comes earlier and fills this in. A leaf child writes
  // to the spare last entry, which saves a branch that cannot be predicted.
  std::vector<u32> leaves_under(n_splits + 1, static_cast<u32>(n_splits + 1));
  for (size_t split = 0; split < n_splits; ++split) {
    const u32 right = on_right(split), left = leaves_under[split] - right;
    require(right > 0 && right < leaves_under[split], "a tree is damaged; grow it again");
    leaves_under[n_splits + (split + 1 - n_splits) * (right > 1)] = right;
    leaves_under[n_splits + (split + right - n_splits) * (left > 1)] = left;
    visit(split, left);
  }
}

// Enough to walk, without the leaves.
StoredTree pack_splits(const std::vector<Split>& splits, const LinkFormat& format);

// `tree` was grown whole.
StoredTree pack_tree(const Tree& tree, const LinkFormat& format, const CommonLeaves& common);

}  // namespace pasr
