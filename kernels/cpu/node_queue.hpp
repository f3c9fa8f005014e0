// Nodes waiting to be grown.
//
// A node is a range in each of three lists: the rows that choose splits, the rows held back for an
// honest tree's leaves, and the queries. Splitting a node partitions its ranges.
#pragma once

#include <algorithm>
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
  u32 left_of;  // in a stored tree, the split whose left child this is
  Key key;
};

// Most nodes are tiny, and their cost is in mispredicted branches. Taking them in runs of one size
// makes the branches predictable and lets the processor overlap independent nodes.
enum SizeClass : u32 { kUnreached, kSingleRow, kTwoRows, kOneVector, kAnySize, kSizeClasses };

class NodeQueues {
 public:
  // The small classes must be drained once they hold this many nodes.
  static constexpr u32 kMostDeferred = 64;

  explicit NodeQueues(u32 vector_rows) : vector_rows_(vector_rows) {
    // Draining can turn each deferred node into one for each of its rows.
    for (auto& nodes : nodes_) nodes.resize((kMostDeferred + 2) * vector_rows);
  }

  void push(const Node& node) {
    const u32 size = node.rows.size;
    const u32 by_size = kSingleRow + (size > 1) + (size > 2) + (size > vector_rows_);
    const u32 size_class = by_size * (node.queries.size != 0);
    nodes_[size_class][counts_[size_class]++] = node;
    counts_[kUnreached] = 0;
  }

  // Takes the latest large node, and makes room for its children.
  Node pop_large() {
    std::vector<Node>& large = nodes_[kAnySize];
    if (counts_[kAnySize] + 1 >= large.size()) large.resize(2 * large.size());
    return large[--counts_[kAnySize]];
  }

  u32 size(SizeClass size_class) const { return counts_[size_class]; }
  u32 n_deferred() const { return counts_[kSingleRow] + counts_[kTwoRows] + counts_[kOneVector]; }
  const Node& at(SizeClass size_class, u32 index) const { return nodes_[size_class][index]; }
  void clear(SizeClass size_class) { counts_[size_class] = 0; }

 private:
  u32 vector_rows_;
  std::vector<Node> nodes_[kSizeClasses];
  u32 counts_[kSizeClasses] = {};
};

}  // namespace pasr
