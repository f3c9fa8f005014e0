// Nodes waiting to be grown.
//
// A node is a range in each of three lists: the rows that choose splits, the rows held back for an
// honest tree's leaves, and the queries. Splitting a node partitions its ranges.
#pragma once

#include <algorithm>
#include <span>
#include <utility>
#include <vector>

#include "../common/random.hpp"

namespace pasr {

struct Range {
  u32 begin, size;

  // Returns the first `n_left` elements and keeps the rest.
  Range take_left(u32 n_left) {
    begin += n_left;
    size -= n_left;
    return {begin - n_left, n_left};
  }
};

struct Node {
  Range rows, held_back, queries;
  u32 depth;
  u32 right_turns;  // on the way here, at splits that the tree keeps
  Key key;
};

// Most nodes are tiny, and their cost is in mispredicted branches. Taking them in runs of one size
// makes the branches predictable and lets the processor overlap independent nodes.
class NodeQueues {
 public:
  static constexpr u32 kMostSmallRows = 16;

  NodeQueues() {
    // Draining can put all the deferred rows into nodes of one size.
    nodes_[kUnwanted].resize(1);
    for (u32 size = 1; size <= kLarge; ++size) {
      nodes_[size].resize((kMostDeferredRows + 2 * kMostSmallRows) / size + 1);
    }
  }

  [[gnu::always_inline]] void push(const Node& node, bool is_wanted) {
    const u32 queue = std::clamp(node.rows.size, 1u, kLarge) * is_wanted;
    nodes_[queue][counts_[queue]++] = node;
    counts_[kUnwanted] = 0;
    n_deferred_rows_ += queue * (queue != kLarge);
  }

  bool has_large() const { return counts_[kLarge] > 0; }
  bool must_drain() const { return n_deferred_rows_ >= kMostDeferredRows; }

  // Takes the latest large node, and makes room for its children.
  Node pop_large() {
    std::vector<Node>& large = nodes_[kLarge];
    if (counts_[kLarge] + 1 >= large.size()) large.resize(2 * large.size());
    return large[--counts_[kLarge]];
  }

  // Empties the queue of small nodes of one size, for use until others of that size are pushed.
  // Sizes are taken from the largest down to 1, so that the nodes' children are taken too.
  std::span<const Node> take_small(u32 size) {
    if (size == 1) n_deferred_rows_ = 0;
    return {nodes_[size].data(), std::exchange(counts_[size], 0)};
  }

 private:
  static constexpr u32 kUnwanted = 0, kLarge = kMostSmallRows + 1;
  static constexpr u32 kMostDeferredRows = 1024;

  std::vector<Node> nodes_[kLarge + 1];
  u32 counts_[kLarge + 1] = {};
  u32 n_deferred_rows_ = 0;
};

}  // namespace pasr
