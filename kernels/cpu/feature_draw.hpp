// A node's features in random order.
#pragma once

#include <numeric>
#include <span>
#include <vector>

#include "../common/tree_keys.hpp"

namespace pasr {

// A Fisher-Yates shuffle that stops early and is undone in time proportional to the draws made.
class FeatureDraw {
 public:
  explicit FeatureDraw(u32 n_features)
      : n_features_(n_features), remaining_(n_features), drawn_(n_features), touched_(n_features) {
    std::iota(remaining_.begin(), remaining_.end(), 0u);
  }

  void restart(Key node) {
    u32* remaining = remaining_.data();
    const u32* touched = touched_.data();
    for (size_t draw = 0; draw < n_drawn_; ++draw) remaining[touched[draw]] = touched[draw];
    n_drawn_ = 0;
    node_ = node;
  }

  // Makes the draws that are still needed for there to be `count`.
  void draw_up_to(size_t count) {
    u32 *remaining = remaining_.data(), *drawn = drawn_.data(), *touched = touched_.data();
    for (; n_drawn_ < count; ++n_drawn_) {
      const u32 draw = static_cast<u32>(n_drawn_);
      const u32 place = draw + uniform_below(feature_bits(node_, n_drawn_), n_features() - draw);
      drawn[draw] = remaining[place];
      remaining[place] = remaining[draw];
      touched[draw] = place;
    }
  }

  u32 n_drawn() const { return static_cast<u32>(n_drawn_); }
  u32 n_features() const { return static_cast<u32>(n_features_); }
  std::span<const u32> drawn() const { return {drawn_.data(), n_drawn_}; }
  u32 operator[](u32 draw) const { return drawn_[draw]; }

 private:
  // Not u32, so that the compiler knows that writing to the arrays leaves these alone.
  size_t n_features_, n_drawn_ = 0;
  std::vector<u32> remaining_, drawn_, touched_;
  Key node_ = 0;
};

}  // namespace pasr
