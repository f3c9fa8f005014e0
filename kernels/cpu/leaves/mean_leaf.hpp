// The mean of column 0, or the share of each class in it.
#pragma once

#include "leaf_summary.hpp"

namespace pasr {

class MeanLeaf final : public LeafSummary {
 public:
  u32 width() const override { return 1; }

  void append(const Outcome& outcome, const LeafRows& leaf, Tree& tree) override {
    const double* values = outcome.column(0);
    double mean = values[leaf.rows[0]];
    if (leaf.size > 1) {
      // Offsets from the first row keep a pure leaf exact.
      double offsets = 0, total_weight = leaf.weight(0);
      for (u32 place = 1; place < leaf.size; ++place) {
        offsets += leaf.weight(place) * (values[leaf.rows[place]] - mean);
        total_weight += leaf.weight(place);
      }
      mean += offsets / total_weight;
    }
    tree.leaf_values.push_back(mean);
  }
};

class ClassSharesLeaf final : public LeafSummary {
 public:
  explicit ClassSharesLeaf(u32 n_classes) : n_classes_(n_classes) {}

  u32 width() const override { return n_classes_; }

  void append(const Outcome& outcome, const LeafRows& leaf, Tree& tree) override {
    tree.leaf_values.resize(tree.leaf_values.size() + n_classes_);
    double* shares = tree.leaf_values.data() + tree.leaf_values.size() - n_classes_;
    double total_weight = 0;
    for (u32 place = 0; place < leaf.size; ++place) {
      shares[static_cast<u32>(outcome.column(0)[leaf.rows[place]])] += leaf.weight(place);
      total_weight += leaf.weight(place);
    }
    for (u32 label = 0; label < n_classes_; ++label) shares[label] /= total_weight;
  }

 private:
  u32 n_classes_;
};

}  // namespace pasr
