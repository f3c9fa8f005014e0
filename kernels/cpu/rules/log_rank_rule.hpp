// The log-rank test. Column 0 is the time, and column 1 is 1 for an event and 0 for censoring.
//
// A row's expected number of events is the node's Nelson-Aalen hazard at its time. With O and E the
// observed and expected events on a side, the gain is the sum over both sides of (O - E)^2 / E:
// the log-rank statistic with Peto's variance, which one pass over the rows can give.
#pragma once

#include <algorithm>
#include <tuple>
#include <utility>

#include "real_gradients.hpp"

namespace pasr {

class LogRankRule final : public SplitRule {
 public:
  void arrange(const Outcome& outcome, Sample& sample) override {
    by_time_.clear();
    for (u32 place = 0; place < sample.size; ++place) {
      const i32 row = sample.rows[place];
      by_time_.push_back({outcome.column(0)[row], {row, sample.counts[place]}});
    }
    std::sort(by_time_.begin(), by_time_.end());
    for (u32 place = 0; place < sample.size; ++place) {
      std::tie(sample.rows[place], sample.counts[place]) = by_time_[place].second;
    }
  }

  bool relabel(const Outcome& outcome, const NodeRows& node, Gradients& gradients) override {
    const double *times = outcome.column(0), *events = outcome.column(1);
    real_.resize(1, node.size);
    i32 at_risk = 0;
    for (u32 place = 0; place < node.size; ++place) at_risk += node.counts[place];
    double hazard = 0;
    for (u32 first = 0, end = 0; first < node.size; first = end) {
      i32 n_events = 0, n_leaving = 0;
      for (; end < node.size && times[node.rows[end]] == times[node.rows[first]]; ++end) {
        n_events += events[node.rows[end]] != 0 ? node.counts[end] : 0;
        n_leaving += node.counts[end];
      }
      hazard += static_cast<double>(n_events) / at_risk;
      at_risk -= n_leaving;
      for (u32 place = first; place < end; ++place) {
        real_.hessians[place] = node.counts[place] * hazard;
        real_.values[place] = node.counts[place] * ((events[node.rows[place]] != 0) - hazard);
      }
    }
    return real_.quantise(gradients);
  }

 private:
  std::vector<std::pair<double, std::pair<i32, i32>>> by_time_;
  RealGradients real_;
};

}  // namespace pasr
