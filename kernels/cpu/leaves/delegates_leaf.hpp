// Any other kind of leaf, with a fixed number of its rows added: its delegates.
//
// A row is a delegate in proportion to its weight in the leaf. So two trees' delegates coincide as
// often as their weights overlap, and that overlap can be estimated in a time and space that do not
// grow with the leaves.
#pragma once

#include <bit>
#include <cmath>

#include "../../common/device_records.hpp"
#include "../../common/random.hpp"
#include "leaf_summary.hpp"

namespace pasr {

static_assert(kMaxRows <= 1u << kDelegateRowBits);

inline u32 delegate_row(u32 word) { return word & ((1u << kDelegateRowBits) - 1); }

inline u32 code_leaf_size(u32 size) {
  const u32 bits = std::bit_cast<u32>(static_cast<float>(size)) - std::bit_cast<u32>(1.0f);
  return bits >> (23 - kSizeMantissaBits) << kDelegateRowBits;
}

inline float delegate_leaf_size(u32 word) {
  const u32 bits = word >> kDelegateRowBits << (23 - kSizeMantissaBits);
  return std::bit_cast<float>(bits + std::bit_cast<u32>(1.0f));
}

class DelegatesLeaf final : public LeafSummary {
 public:
  DelegatesLeaf(std::unique_ptr<LeafSummary> inner, u32 n_delegates)
      : inner_(std::move(inner)), n_delegates_(n_delegates) {}

  u32 width() const override { return inner_->width(); }

  void append(const Outcome& outcome, const LeafRows& leaf, Tree& tree) override {
    inner_->append(outcome, leaf, tree);
    if (leaf.size == 1) {
      tree.leaf_delegates.insert(tree.leaf_delegates.end(), n_delegates_, leaf.rows[0]);
      return;
    }
    // The draw comes from the leaf's contents, so it is the same in whatever order leaves are made.
    Key contents = 0;
    double total_weight = 0;
    for (u32 place = 0; place < leaf.size; ++place) {
      const i32 row = leaf.rows[place];
      const u64 value = std::bit_cast<u64>(outcome.column(0)[row]);
      contents += derive(value + leaf.counts[place], row);
      total_weight += leaf.weight(place);
    }
    // Systematic sampling: evenly spaced points along the rows' weights, from a random start.
    const double step = total_weight / n_delegates_, start = uniform_real(contents) * step;
    double passed = leaf.weight(0);
    for (u32 delegate = 0, place = 0; delegate < n_delegates_; ++delegate) {
      while (passed < start + delegate * step && place + 1 < leaf.size) {
        passed += leaf.weight(++place);
      }
      tree.leaf_delegates.push_back(code_leaf_size(leaf.size) | leaf.rows[place]);
    }
  }

 private:
  std::unique_ptr<LeafSummary> inner_;
  u32 n_delegates_;
};

}  // namespace pasr
