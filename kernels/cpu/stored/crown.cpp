#include "crown.hpp"

#include <algorithm>

namespace pasr {

Crown::Crown(const StoredTree& tree, const LinkFormat& format, u32 parts)
    : tree_(tree),
      format_(format),
      fewest_leaves_(std::max(2u, static_cast<u32>(tree.n_leaves() / parts))) {
  add(0, 0, static_cast<u32>(tree.n_leaves()));
}

void Crown::add(u32 split, u32 leaf, u32 n_leaves) {
  if (n_leaves < fewest_leaves_ || splits.size() == kMostSplits) {
    exits.push_back({n_leaves > 1 ? static_cast<i32>(split) : -1, static_cast<i32>(leaf)});
    return;
  }
  const u32 link = tree_.splits[split].link, on_right = format_.right_leaves(link);
  const size_t index = splits.size();
  splits.push_back({tree_.threshold(split), (link & format_.side_mask()) / 2, link & 1, 0});
  first_exits.push_back(static_cast<u32>(exits.size()));
  add(split + 1, leaf, on_right);
  splits[index].right_leaves = static_cast<u32>(exits.size()) - first_exits[index];
  add(split + on_right, leaf + on_right, n_leaves - on_right);
}

}  // namespace pasr
