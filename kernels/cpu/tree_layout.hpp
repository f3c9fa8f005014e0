// Numbers a whole tree's splits and leaves as tree.hpp asks, after they were found in any order.
//
// A leaf is a range of places in a list of rows, and a right child's range follows its sibling's.
// So leaves are numbered from the end of the list. A split's number is that of its first leaf plus
// the right turns on the way to it.
#pragma once

#include <vector>

#include "node_queue.hpp"
#include "ranked_matrix.hpp"
#include "tree.hpp"

namespace pasr {

// A split whose threshold lies midway between two ranks. Looking their values up misses the cache,
// so it is put off until a query needs it, or until many can be looked up together.
struct RankedSplit {
  static constexpr i32 kHasThreshold = 0;  // as `upper_rank`: the threshold was drawn at random

  Split split;
  i32 lower_rank, upper_rank;

  Split resolve(const RankedMatrix& matrix) const {
    Split resolved = split;
    if (upper_rank != kHasThreshold) {
      resolved.threshold = matrix.column(split.feature).midpoint(lower_rank, upper_rank);
    }
    return resolved;
  }
};

class TreeLayout {
 public:
  void restart(u32 n_places) {
    found_.clear();
    leaves_from_.assign(n_places + 1, 0);
  }

  // `right` is the range of the split's right child.
  void add_split(const RankedSplit& split, Range right, u32 right_turns) {
    found_.push_back({split, right, right_turns});
    leaves_from_[right.begin] = 1;
  }

  void finish(const RankedMatrix& matrix, std::vector<Split>& splits);

  // After `finish`: each leaf's range, and the leaf whose range begins at `place`.
  const std::vector<Range>& leaves() const { return leaves_; }
  i32 leaf_at(u32 place) const { return static_cast<i32>(leaves_from_[place]) - 1; }

 private:
  struct Found {
    RankedSplit split;
    Range right;
    u32 right_turns;
  };

  std::vector<Found> found_;
  // 1 where a leaf begins, and after `finish` the number that begin at each place or later.
  std::vector<u32> leaves_from_;
  std::vector<Range> leaves_;
};

}  // namespace pasr
