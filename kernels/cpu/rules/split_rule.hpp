// A split rule says what a node's split should separate, as gradients and hessians for the one
// search that all forests share (see common/split_score.hpp).
#pragma once

#include <cstddef>
#include <memory>
#include <vector>

#include "../../common/label_scale.hpp"
#include "../procedure.hpp"
#include "../row_sampler.hpp"

namespace pasr {

// A node's rows. The arrays can be read a vector past their end.
struct NodeRows {
  const i32* rows;
  const i32* counts;
  const float* labels;  // outcome column 0, carried along to spare a gather
  u32 size;
};

// Both arrays are zero from the node's size up to the next whole vector.
struct Gradients {
  std::vector<i32> values;  // channel by channel, `stride` apart
  std::vector<i32> hessians;
  std::vector<i32> totals;  // of each channel
  i32 total_hessian = 0;
  u32 n_channels = 1;
  size_t stride = 0;
  float max_ratio = 0;  // at least |gradient| / hessian, for any row

  Gradients(size_t capacity, u32 max_channels)
      : values(capacity * max_channels), hessians(capacity), totals(max_channels) {}

  void shape(u32 channels, u32 size) {
    n_channels = channels;
    stride = size + kPadding;
  }
  i32* channel(u32 index) { return values.data() + index * stride; }
  const i32* channel(u32 index) const { return values.data() + index * stride; }
};

class SplitRule {
 public:
  virtual ~SplitRule() = default;

  // May reorder a tree's sample; every node then keeps that order.
  virtual void arrange(const Outcome&, Sample&) {}

  // Whether a node of two rows is split exactly when their labels differ.
  virtual bool ties_on_pairs() const { return false; }

  // Fills `gradients` and returns true, or returns false if the node is pure.
  virtual bool relabel(const Outcome& outcome, const NodeRows& node, Gradients& gradients) = 0;
};

// Null for the unweighted mean and Gini rules, which are vector code that the grower makes itself.
std::unique_ptr<SplitRule> make_scalar_rule(const Procedure& procedure);

}  // namespace pasr
