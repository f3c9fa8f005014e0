#include "tree_layout.hpp"

namespace pasr {

void TreeLayout::finish(const RankedMatrix& matrix, std::vector<Split>& splits) {
  leaves_.resize(found_.size() + 1);
  leaves_from_[0] = 1;
  u32 n_leaves = 0, size = 0;
  for (u32 place = static_cast<u32>(leaves_from_.size()) - 1; place-- > 0;) {
    const u32 begins_leaf = leaves_from_[place];
    leaves_[n_leaves] = {place, ++size};
    size &= begins_leaf - 1;
    leaves_from_[place] = n_leaves += begins_leaf;
  }

  constexpr size_t kAhead = 12;
  splits.resize(found_.size());
  for (size_t index = 0; index < found_.size(); ++index) {
    if (index + kAhead < found_.size()) {
      const RankedSplit& later = found_[index + kAhead].split;
      const double* values = matrix.column(later.split.feature).values.data();
      __builtin_prefetch(values + later.lower_rank);
      __builtin_prefetch(values + later.upper_rank);
    }
    const auto& [ranked, right, right_turns] = found_[index];
    const u32 first_leaf = leaves_from_[right.begin + right.size];
    Split& split = splits[first_leaf + right_turns] = ranked.resolve(matrix);
    split.right_leaves = leaves_from_[right.begin] - first_leaf;
  }
}

}  // namespace pasr
