// Squared error or Gini impurity with real row weights. Column 0 is the outcome or the class.
#pragma once

#include <algorithm>

#include "real_gradients.hpp"

namespace pasr {

class WeightedRule final : public SplitRule {
 public:
  explicit WeightedRule(const Procedure& procedure) : procedure_(procedure) {}

  bool relabel(const Outcome& outcome, const NodeRows& node, Gradients& gradients) override {
    const float* labels = node.labels;
    if (std::count(labels, labels + node.size, labels[0]) == node.size) return false;
    const u32 n_channels = procedure_.n_classes > 2 ? procedure_.n_classes : 1;
    real_.resize(n_channels, node.size);
    double total_weight = 0;
    for (u32 place = 0; place < node.size; ++place) {
      real_.hessians[place] = node.counts[place] * procedure_.row_weights[node.rows[place]];
      total_weight += real_.hessians[place];
    }
    for (u32 channel = 0; channel < n_channels; ++channel) {
      double* values = real_.values.data() + size_t{channel} * node.size;
      double total = 0;
      for (u32 place = 0; place < node.size; ++place) {
        const double value = outcome.column(0)[node.rows[place]];
        values[place] = n_channels == 1 ? value : value == channel;
        total += real_.hessians[place] * values[place];
      }
      for (u32 place = 0; place < node.size; ++place) {
        values[place] = real_.hessians[place] * (values[place] - total / total_weight);
      }
    }
    return real_.quantise(gradients);
  }

 private:
  const Procedure& procedure_;
  RealGradients real_;
};

}  // namespace pasr
