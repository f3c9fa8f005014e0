// The means of columns 0 and 1 and of their sum. A forest's ratio is that of the first two, each
// averaged over trees; the variance of the third gives their covariance between trees.
#pragma once

#include "leaf_summary.hpp"

namespace pasr {

class RatioLeaf final : public LeafSummary {
 public:
  u32 width() const override { return 3; }

  void append(const Outcome& outcome, const LeafRows& leaf, Tree& tree) override {
    double numerator = 0, denominator = 0, total_weight = 0;
    for (u32 place = 0; place < leaf.size; ++place) {
      numerator += leaf.weight(place) * outcome.column(0)[leaf.rows[place]];
      denominator += leaf.weight(place) * outcome.column(1)[leaf.rows[place]];
      total_weight += leaf.weight(place);
    }
    for (const double sum : {numerator, denominator, numerator + denominator}) {
      tree.leaf_values.push_back(sum / total_weight);
    }
  }
};

}  // namespace pasr
