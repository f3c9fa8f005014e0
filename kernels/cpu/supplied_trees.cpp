#include "supplied_trees.hpp"

namespace pasr {

namespace {

constexpr size_t kPrefetchAhead = 16;

void expect(bool holds) {
  if (holds) return;
  throw std::runtime_error(
      "the GPU returned a damaged tree; run gpu-pasr doctor, or use backend='native'");
}

}  // namespace

void TreeAssembler::assemble(const SuppliedTree& supplied, const Outcome& outcome, Tree& tree) {
  Leaves::for_each_array(tree, [](auto& array) { array.clear(); });
  right_to_left_.clear();
  for (size_t end = supplied.members.size(), place = end; place-- > 0;) {
    // Rows in leaf order are scattered over the outcome.
    const u32 coming = supplied.members[place - std::min(place, kPrefetchAhead)].row;
    __builtin_prefetch(outcome.data + std::min(coming, outcome.n_rows));
    const SplitRecord& split = supplied.splits[place];
    if (place > 0 && split.level == 0) continue;
    fill_leaf(supplied.members.subspan(place, end - place), outcome, tree);
    if (place > 0) right_to_left_.push_back(split);
    end = place;
  }
  order_splits(tree);
}

void TreeAssembler::fill_leaf(std::span<const MemberRecord> members, const Outcome& outcome,
                              Tree& tree) {
  rows_.clear();
  counts_.clear();
  for (const MemberRecord member : members) {
    if (member.count == 0) continue;
    expect(member.count > 0 && static_cast<u32>(member.row) < outcome.n_rows);
    rows_.push_back(member.row);
    counts_.push_back(member.count);
  }
  expect(!rows_.empty());
  summary_->append(outcome, {rows_.data(), counts_.data(), nullptr, static_cast<u32>(rows_.size())},
                   tree);
}

// Going from left to right, a split's subtree ends at the next shallower split. In a Tree's order
// it comes after all the splits from there on, and after its ancestors on the left.
void TreeAssembler::order_splits(Tree& tree) {
  tree.splits.resize(right_to_left_.size());
  const auto close_deeper = [&](u32 level, size_t n_beyond) {
    while (!ancestors_.empty() && right_to_left_[ancestors_.back()].level > level) {
      const SplitRecord& split = right_to_left_[ancestors_.back()];
      const u32 right_leaves = static_cast<u32>(ancestors_.back() + 1 - n_beyond);
      ancestors_.pop_back();
      expect(split.code / 2 < n_features_ && split.threshold == split.threshold);
      tree.splits[n_beyond + ancestors_.size()] = {split.threshold, split.code / 2, split.code % 2,
                                                   right_leaves};
    }
  };
  ancestors_.clear();
  for (size_t index = right_to_left_.size(); index-- > 0;) {
    close_deeper(right_to_left_[index].level, index + 1);
    ancestors_.push_back(index);
  }
  close_deeper(0, 0);
}

}  // namespace pasr
