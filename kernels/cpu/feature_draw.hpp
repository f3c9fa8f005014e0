// A node's features in random order, one at a time.
#pragma once

#include <numeric>
#include <vector>

#include "../common/tree_keys.hpp"

namespace pasr {

// A Fisher-Yates shuffle that stops early and is undone in time proportional to the draws made.
class FeatureDraw {
 public:
  explicit FeatureDraw(u32 n_features) : remaining_(n_features), drawn_(n_features) {
    std::iota(remaining_.begin(), remaining_.end(), 0u);
    touched_ = remaining_;
  }

  void restart(Key node) {
    for (u32 draw = 0, end = n_drawn_; draw < end; ++draw) {
      remaining_[touched_[draw]] = touched_[draw];
    }
    n_drawn_ = 0;
    node_ = node;
  }

  u32 next() {
    const u32 draw = n_drawn_++;
    const u32 place = draw + uniform_below(feature_bits(node_, draw), n_features() - draw);
    const u32 feature = remaining_[place];
    remaining_[place] = remaining_[draw];
    touched_[draw] = place;
    return drawn_[draw] = feature;
  }

  u32 n_drawn() const { return n_drawn_; }
  u32 n_features() const { return static_cast<u32>(drawn_.size()); }
  u32 operator[](u32 draw) const { return drawn_[draw]; }

 private:
  std::vector<u32> remaining_, drawn_, touched_;
  u32 n_drawn_ = 0;
  Key node_ = 0;
};

}  // namespace pasr
