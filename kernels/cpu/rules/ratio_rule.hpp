// Heterogeneity in a ratio: the sum of column 0 over the sum of column 1, which is not negative.
//
// With columns (w y, w^2) for centred treatment w and outcome y, the ratio is the treatment effect
// and the gain is the fall in the sum of (y - effect * w)^2. With a loss's gradient and curvature,
// the ratio is a Newton step.
#pragma once

#include <cmath>

#include "real_gradients.hpp"

namespace pasr {

class RatioRule final : public SplitRule {
 public:
  bool relabel(const Outcome& outcome, const NodeRows& node, Gradients& gradients) override {
    real_.resize(1, node.size);
    double numerator = 0, denominator = 0;
    for (u32 place = 0; place < node.size; ++place) {
      const i32 row = node.rows[place], count = node.counts[place];
      numerator += real_.values[place] = count * outcome.column(0)[row];
      denominator += real_.hessians[place] = count * std::abs(outcome.column(1)[row]);
    }
    if (denominator == 0) return false;
    const double ratio = numerator / denominator;
    for (u32 place = 0; place < node.size; ++place) {
      real_.values[place] -= ratio * real_.hessians[place];
    }
    return real_.quantise(gradients);
  }

 private:
  RealGradients real_;
};

}  // namespace pasr
