#include "stored_tree.hpp"

#include <algorithm>

namespace pasr {

namespace {

constexpr size_t kCodePadding = sizeof(u32) - 1;

// Replaces the common leaves by codes, if that saves room.
void code_leaves(const CommonLeaves& common, StoredTree& stored) {
  const std::vector<double>& values = stored.leaves.leaf_values;
  const std::vector<u32> numbers = common.find(values);
  const size_t n_leaves = numbers.size(), width = common.width();
  const size_t n_own = std::count(numbers.begin(), numbers.end(), CommonLeaves::kNotCommon);
  const size_t code_bytes = (std::bit_width(common.size() + n_own) + 7) / 8;
  if (n_leaves * code_bytes + kCodePadding >= (n_leaves - n_own) * width * sizeof(double)) return;

  std::vector<double> own;
  own.reserve(n_own * width);
  stored.leaf_codes.resize(n_leaves * code_bytes + kCodePadding);
  u32 next_own = common.size();
  for (size_t leaf = 0; leaf < n_leaves; ++leaf) {
    u32 code = numbers[leaf];
    if (code == CommonLeaves::kNotCommon) {
      code = next_own++;
      own.insert(own.end(), &values[leaf * width], &values[leaf * width] + width);
    }
    std::memcpy(&stored.leaf_codes[leaf * code_bytes], &code, sizeof code);
  }
  stored.leaves.leaf_values = std::move(own);
}

}  // namespace

LinkFormat::LinkFormat(const RankedMatrix& matrix, const Procedure& procedure)
    : side_bits(1 + static_cast<u32>(std::bit_width(matrix.n_features() - 1))),
      is_wide(procedure.wide_links ||
              procedure.most_rows(matrix.n_rows()) > kLeftIsLeaf >> side_bits) {}

size_t StoredTree::n_bytes() const {
  size_t total = sizeof(StoredTree);
  for_each_array(*this, [&](const auto& array) { total += array.size() * sizeof(array[0]); });
  return total;
}

LeafReader StoredTree::reader(const CommonLeaves& common) const {
  if (leaf_codes.empty()) return {&leaves};
  const u32 code_bytes = static_cast<u32>((leaf_codes.size() - kCodePadding) / n_leaves());
  return {&leaves, leaf_codes.data(), common.values(), code_bytes, common.size()};
}

StoredTree pack_splits(const std::vector<Split>& splits, const LinkFormat& format) {
  StoredTree stored;
  const size_t n_splits = splits.size();
  stored.splits.resize(n_splits);
  stored.right_leaves.resize(format.is_wide ? n_splits : 0);
  std::vector<u32> lows(n_splits);
  u32 any_low = 0;
  const auto on_right = [&](size_t index) { return splits[index].right_leaves; };
  visit_splits(n_splits, on_right, [&](size_t index, u32 on_left) {
    const Split& split = splits[index];
    const i64 bits = ordered_bits(split.threshold);
    u32 link = split.side() | LinkFormat::kLeftIsLeaf * (on_left == 1);
    if (format.is_wide) {
      stored.right_leaves[index] = split.right_leaves;
    } else {
      link |= split.right_leaves << format.side_bits;
    }
    stored.splits[index] = {link, static_cast<i32>(bits >> 32)};
    any_low |= lows[index] = static_cast<u32>(bits);
  });
  if (any_low != 0) stored.threshold_lows = std::move(lows);
  return stored;
}

StoredTree pack_tree(const Tree& tree, const LinkFormat& format, const CommonLeaves& common) {
  StoredTree stored = pack_splits(tree.splits, format);
  stored.leaves = tree;
  if (common.size() > 0) code_leaves(common, stored);
  return stored;
}

}  // namespace pasr
