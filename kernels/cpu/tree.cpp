#include "tree.hpp"

#include <algorithm>

namespace pasr {

// Several queries descend in step and without branches, so that their loads overlap.
void Tree::find_leaves(const Queries& queries, i32* leaf_of_query) const {
  constexpr u32 kInStep = 8;
  struct Descent {
    u32 split, first_leaf, n_leaves;
  };
  const u32 last_split = static_cast<u32>(splits.size()) - 1;
  for (u32 first = 0; first < queries.size; first += kInStep) {
    const u32 n_descents = std::min(kInStep, queries.size - first);
    Descent descents[kInStep];
    std::fill_n(descents, kInStep, Descent{0, 0, last_split + 2});
    for (u32 unfinished = !splits.empty(); unfinished;) {
      unfinished = 0;
      for (u32 index = 0; index < n_descents; ++index) {
        Descent& at = descents[index];
        const Split& split = splits[std::min(at.split, last_split)];
        const u32 moves = -static_cast<u32>(at.n_leaves > 1);
        const double value = queries.column(split.feature)[first + index];
        const u32 left = -static_cast<u32>(split.sends_left(value));
        const u32 skipped = split.right_leaves & left & moves, right = ~left & moves;
        at.split += skipped - right;
        at.first_leaf += skipped;
        at.n_leaves = (split.right_leaves & right) | ((at.n_leaves - skipped) & ~right);
        unfinished |= at.n_leaves - 1;
      }
    }
    for (u32 index = 0; index < n_descents; ++index) {
      leaf_of_query[first + index] = static_cast<i32>(descents[index].first_leaf);
    }
  }
}

}  // namespace pasr
