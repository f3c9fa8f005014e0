// Squared error. The gradient is the centred outcome and the hessian is the row's count.
//
// Each node is put in fixed point on its own scale, so an outlier costs no precision once it has
// been split off. The scale comes from extremes and integer sums, which ignore the order of rows.
#pragma once

#include "lanes.hpp"

namespace pasr::PASR_PATH {

class MeanRule final : public SplitRule {
 public:
  bool ties_on_pairs() const override { return true; }

  bool relabel(const Outcome&, const NodeRows& node, Gradients& gradients) override {
    i32* hessians = gradients.hessians.data();
    Floats lowest = splat(node.labels[0]), highest = lowest;
    Ints total_count{};
    for (u32 place = 0; place < node.size; place += kLanes) {
      const Ints within = lanes_within(node.size - place);
      const Floats labels = within ? load(node.labels + place) : lowest;
      const Ints counts = load(node.counts + place) & within;
      lowest = lane_min(lowest, labels);
      highest = lane_max(highest, labels);
      total_count += counts;
      store(hessians + place, counts);
    }
    const float low = min_across(lowest), high = max_across(highest);
    if (high - low < kSmallestRange) return false;
    const i32 count = gradients.total_hessian = sum_across(total_count);
    const float share = static_cast<float>(gradient_budget(count)) / static_cast<float>(count);

    float centre = low + 0.5f * (high - low);
    float reach = std::max(high - centre, centre - low), scale = share / reach;
    if (count >= kCentredFrom) {
      centre += static_cast<float>(quantise(node, centre, scale, gradients)) / count / scale;
      reach = std::max(high - centre, centre - low);
      scale = share / reach;
    }
    if (count >= kTightFrom) {
      // Spend the budget on the mean deviation, not the largest. `count` covers the rounding.
      quantise(node, centre, scale, gradients);
      const float used = static_cast<float>(absolute_sum(gradients, node.size) + count);
      scale *= static_cast<float>(gradient_budget(count)) / used;
    }
    gradients.shape(1, node.size);
    gradients.totals[0] = quantise(node, centre, scale, gradients);
    gradients.max_ratio = reach * scale + 1;
    return true;
  }

 private:
  static i32 quantise(const NodeRows& node, float centre, float scale, Gradients& gradients) {
    const i32* hessians = gradients.hessians.data();
    i32* values = gradients.values.data();
    Ints total{};
    for (u32 place = 0; place < node.size; place += kLanes) {
      const Ints counts = load(hessians + place);
      const Floats deviations = counts > 0 ? load(node.labels + place) - centre : Floats{};
      const Ints weighted = counts * round_to_ints(deviations * scale);
      store(values + place, weighted);
      total += weighted;
    }
    return sum_across(total);
  }

  static i32 absolute_sum(const Gradients& gradients, u32 size) {
    Ints total{};
    for (u32 place = 0; place < size; place += kLanes) {
      total += lane_abs(load(gradients.values.data() + place));
    }
    return sum_across(total);
  }
};

}  // namespace pasr::PASR_PATH
