// The Kaplan-Meier curve at given times. The columns are as in rules/log_rank_rule.hpp.
#pragma once

#include <algorithm>
#include <numeric>

#include "leaf_summary.hpp"

namespace pasr {

class SurvivalLeaf final : public LeafSummary {
 public:
  // `times` is increasing and outlives this object.
  explicit SurvivalLeaf(const std::vector<double>& times) : times_(times) {}

  u32 width() const override { return static_cast<u32>(times_.size()); }

  void append(const Outcome& outcome, const LeafRows& leaf, Tree& tree) override {
    const auto time = [&](u32 place) { return outcome.column(0)[leaf.rows[place]]; };
    const auto earlier = [&](u32 a, u32 b) { return time(a) < time(b); };
    order_.resize(leaf.size);
    std::iota(order_.begin(), order_.end(), 0u);
    if (!std::is_sorted(order_.begin(), order_.end(), earlier)) {
      std::sort(order_.begin(), order_.end(), earlier);
    }
    i32 at_risk = std::accumulate(leaf.counts, leaf.counts + leaf.size, 0);
    double survival = 1;
    u32 next = 0;
    for (const double until : times_) {
      while (next < leaf.size && time(order_[next]) <= until) {
        const double now = time(order_[next]);
        i32 n_events = 0, n_leaving = 0;
        for (; next < leaf.size && time(order_[next]) == now; ++next) {
          const u32 place = order_[next];
          n_events += outcome.column(1)[leaf.rows[place]] != 0 ? leaf.counts[place] : 0;
          n_leaving += leaf.counts[place];
        }
        survival *= 1 - static_cast<double>(n_events) / at_risk;
        at_risk -= n_leaving;
      }
      tree.leaf_values.push_back(survival);
    }
  }

 private:
  const std::vector<double>& times_;
  std::vector<u32> order_;
};

}  // namespace pasr
