// The top of a stored tree: the splits that so many queries reach that it is quicker to try every
// query at each of them, a vector at a time, than to follow each query's own path.
#pragma once

#include "stored_tree.hpp"

namespace pasr {

// A small tree, numbered as in tree.hpp, whose leaves are exits into the stored one.
struct Crown {
  static constexpr u32 kMostSplits = 1024;

  struct Exit {
    i32 split;  // negative if the exit is a leaf of the stored tree
    i32 leaf;   // the first under it
  };

  // Takes the splits that have at least one part in `parts` of the tree's leaves. Links are narrow.
  Crown(const StoredTree& tree, const LinkFormat& format, u32 parts);

  bool is_whole_tree() const { return splits.size() == tree_.splits.size(); }

  std::vector<Split> splits;
  std::vector<u32> first_exits;  // under each split
  std::vector<Exit> exits;

 private:
  void add(u32 split, u32 leaf, u32 n_leaves);

  const StoredTree& tree_;
  LinkFormat format_;
  u32 fewest_leaves_;
};

}  // namespace pasr
