// A grown tree, and the rows to be sent down it.
#pragma once

#include <cstddef>
#include <vector>

#include "../common/portable.hpp"

namespace pasr {

struct Queries {
  const double* data = nullptr;  // feature by feature, `size` values each
  u32 size = 0;
  // If set, each query's row in X: a tree then answers only for the rows that it did not draw.
  const i32* training_rows = nullptr;
  bool has_missing = true;  // false promises that no value is NaN

  const double* column(u32 feature) const { return data + size_t{feature} * size; }
};

// The leaf of a query that a tree does not answer for.
constexpr i32 kNoLeaf = -1;

struct Split {
  double threshold;
  u32 feature : 31;
  u32 missing_goes_left : 1;
  u32 right_leaves;

  bool sends_left(double value) const {
    return (value <= threshold) | ((value != value) & missing_goes_left);
  }
};

// Splits and leaves are each numbered depth first, right child first. So a split's right child is
// the next split, its left child is `right_leaves` further on, and no child index is stored.
struct Tree {
  std::vector<Split> splits;
  std::vector<double> leaf_values;
  std::vector<u32> leaf_ends;  // only for leaves of varying length

  size_t n_bytes() const {
    return sizeof(Tree) + splits.size() * sizeof(Split) + leaf_values.size() * sizeof(double) +
           leaf_ends.size() * sizeof(u32);
  }

  void find_leaves(const Queries& queries, i32* leaf_of_query) const;
};

}  // namespace pasr
