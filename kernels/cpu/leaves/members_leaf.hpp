// A leaf's rows themselves, as (item, share of the leaf's weight) pairs. The item is the row's
// index in X, or its value in column 0.
#pragma once

#include "leaf_summary.hpp"

namespace pasr {

class MembersLeaf final : public LeafSummary {
 public:
  explicit MembersLeaf(bool lists_values) : lists_values_(lists_values) {}

  u32 width() const override { return 0; }

  void append(const Outcome& outcome, const LeafRows& leaf, Tree& tree) override {
    double total_weight = 0;
    for (u32 place = 0; place < leaf.size; ++place) total_weight += leaf.weight(place);
    for (u32 place = 0; place < leaf.size; ++place) {
      const i32 row = leaf.rows[place];
      tree.leaf_values.push_back(lists_values_ ? outcome.column(0)[row] : row);
      tree.leaf_values.push_back(leaf.weight(place) / total_weight);
    }
    tree.leaf_ends.push_back(static_cast<u32>(tree.leaf_values.size()));
  }

 private:
  bool lists_values_;
};

}  // namespace pasr
