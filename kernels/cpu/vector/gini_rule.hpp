// Gini impurity: squared error on the indicator of each class that is present. The indicators are
// scaled by a power of two, so that in small nodes equal gains are equal scores.
#pragma once

#include "lanes.hpp"

namespace pasr::PASR_PATH {

class GiniRule final : public SplitRule {
 public:
  explicit GiniRule(u32 n_classes) : class_counts_(n_classes), present_(n_classes + 1) {}

  bool ties_on_pairs() const override { return true; }

  bool relabel(const Outcome&, const NodeRows& node, Gradients& gradients) override {
    const i32 count = count_classes(node, gradients);
    u32 n_present = 0;
    for (u32 label = 0; label < class_counts_.size(); ++label) {
      present_[n_present] = label;
      n_present += class_counts_[label] != 0;
    }
    if (n_present < 2) return false;

    // With two classes, one indicator mirrors the other.
    gradients.shape(n_present == 2 ? 1 : n_present, node.size);
    const i32 unit = static_cast<i32>(
        std::bit_floor(static_cast<u32>(std::min(gradient_budget(count) / count, 2 * count))));
    for (u32 channel = 0; channel < gradients.n_channels; ++channel) {
      const float label = static_cast<float>(present_[channel]);
      const i32 members = class_counts_[present_[channel]];
      const i32 centre = (unit * members + count / 2) / count;
      i32* values = gradients.channel(channel);
      for (u32 place = 0; place < node.size; place += kLanes) {
        const Ints indicator = (load(node.labels + place) == label) & unit;
        store(values + place, load(gradients.hessians.data() + place) * (indicator - centre));
      }
      gradients.totals[channel] = unit * members - centre * count;
    }
    gradients.max_ratio = static_cast<float>(unit);
    return true;
  }

 private:
  // Fills `class_counts_` and the hessians, and returns their total.
  i32 count_classes(const NodeRows& node, Gradients& gradients) {
    Ints all{}, ones{};
    for (u32 place = 0; place < node.size; place += kLanes) {
      const Ints counts = load(node.counts + place) & lanes_within(node.size - place);
      store(gradients.hessians.data() + place, counts);
      all += counts;
      ones += counts & (load(node.labels + place) == 1.0f);
    }
    const i32 count = gradients.total_hessian = sum_across(all);
    if (class_counts_.size() == 2) {
      class_counts_[1] = sum_across(ones);
      class_counts_[0] = count - class_counts_[1];
      return count;
    }
    std::fill(class_counts_.begin(), class_counts_.end(), 0);
    for (u32 place = 0; place < node.size; ++place) {
      class_counts_[static_cast<u32>(node.labels[place])] += node.counts[place];
    }
    return count;
  }

  std::vector<i32> class_counts_;
  std::vector<u32> present_;
};

}  // namespace pasr::PASR_PATH
