// A grown tree, and the rows to be sent down it.
#pragma once

#include <cstddef>
#include <cstring>
#include <vector>

#include "../common/portable.hpp"

namespace pasr {

struct Queries {
  const double* data = nullptr;  // feature by feature, `size` values each
  u32 size = 0;
  // If set, each query's row in X: a tree then answers only for the rows that it did not draw.
  const i32* training_rows = nullptr;
  bool has_missing = true;  // false promises that no value is NaN
  u32 n_features = 0;

  const double* column(u32 feature) const { return data + size_t{feature} * size; }
};

// The leaf of a query that a tree does not answer for.
constexpr i32 kNoLeaf = -1;

struct Split {
  double threshold;
  u32 feature : 31;
  u32 missing_goes_left : 1;
  u32 right_leaves;

  // Twice the feature, plus 1 if missing values go left.
  u32 side() const { return 2 * static_cast<u32>(feature) + missing_goes_left; }

  bool sends_left(double value) const {
    return (value <= threshold) | ((value != value) & missing_goes_left);
  }
};

// What a tree's leaves hold. Each kind in leaves/ says what it puts here.
struct Leaves {
  std::vector<double> leaf_values;
  std::vector<u32> leaf_ends;       // only for leaves of varying length
  std::vector<u32> leaf_delegates;  // only if the procedure asks for them

  // Calls `visit` on each array of `leaves`, which may be const. An array that is listed here is
  // cleared, stored, counted and shipped with the others.
  static void for_each_array(auto& leaves, auto visit) {
    visit(leaves.leaf_values);
    visit(leaves.leaf_ends);
    visit(leaves.leaf_delegates);
  }
};

// Splits and leaves are each numbered depth first, right child first. So a split's right child is
// the next split, its left child is `right_leaves` further on, and no child index is stored.
struct Tree : Leaves {
  std::vector<Split> splits;
};

// How a reducer reads the leaves of a tree, grown or stored.
struct LeafReader {
  const Leaves* leaves = nullptr;
  // Set if a stored tree of means or class shares has coded its leaves (stored/stored_tree.hpp).
  const unsigned char* codes = nullptr;
  const double* common_values = nullptr;
  u32 code_bytes = 0, n_common = 0;

  u32 code(size_t leaf) const {
    u32 word;
    std::memcpy(&word, codes + leaf * code_bytes, sizeof word);
    return word & (~0u >> (32 - 8 * code_bytes));
  }

  // For leaves of `width` values each.
  const double* values(size_t leaf, size_t width) const {
    if (!codes) return leaves->leaf_values.data() + leaf * width;
    // Looked up, since a branch here could not be predicted.
    const double* tables[] = {common_values, leaves->leaf_values.data()};
    const u32 number = code(leaf), is_own = number >= n_common;
    return tables[is_own] + (number - is_own * n_common) * width;
  }

  // The values of `size` leaves of one value each.
  void gather(const i32* numbers, size_t size, double* found) const {
    const LeafReader reader = *this;
    const auto fill = [&](auto value_of) {
#pragma GCC unroll 4
      for (size_t at = 0; at < size; ++at) found[at] = value_of(numbers[at]);
    };
    const double* own = leaves->leaf_values.data();
    if (!codes) return fill([&](size_t leaf) { return own[leaf]; });
    if (leaves->leaf_values.empty()) {
      return fill([&](size_t leaf) { return reader.common_values[reader.code(leaf)]; });
    }
    fill([&](size_t leaf) { return *reader.values(leaf, 1); });
  }
};

}  // namespace pasr
