// Pools the members of one query's leaves over a forest's trees. See leaves/members_leaf.hpp.
#pragma once

#include <algorithm>
#include <vector>

#include "../forests.hpp"

namespace pasr {

struct Member {
  double item, weight;
};

// Calls `visit(member)` for each member of the query's leaf, and says whether there was a leaf.
template <typename Visit>
bool visit_members(const TreeAnswer& answer, u32 query, Visit visit) {
  const i32 leaf = answer.leaf_of_query[query];
  if (leaf == kNoLeaf) return false;
  const Leaves& tree = *answer.tree.leaves;
  for (u32 at = leaf == 0 ? 0 : tree.leaf_ends[leaf - 1]; at < tree.leaf_ends[leaf]; at += 2) {
    visit(Member{tree.leaf_values[at], tree.leaf_values[at + 1]});
  }
  return true;
}

// Fills `pooled` with distinct items in increasing order, whose weights add up to 1. It is left
// empty if no tree answered.
inline void pool_members(const TreeAnswer* answers, u32 n_answers, u32 query,
                         std::vector<Member>& pooled) {
  pooled.clear();
  u32 n_trees = 0;
  for (u32 index = 0; index < n_answers; ++index) {
    n_trees += visit_members(answers[index], query, [&](Member one) { pooled.push_back(one); });
  }
  // Stable, so that equal items are added in the order of their trees with any standard library.
  std::stable_sort(pooled.begin(), pooled.end(),
                   [](const Member& a, const Member& b) { return a.item < b.item; });
  size_t n_distinct = 0;
  for (const Member member : pooled) {
    if (n_distinct == 0 || pooled[n_distinct - 1].item != member.item) {
      pooled[n_distinct++] = {member.item, 0};
    }
    pooled[n_distinct - 1].weight += member.weight / n_trees;
  }
  pooled.resize(n_distinct);
}

// Keeps each forest's pooled members at each query: its weights on the training rows.
class ForestWeights final : public Reducer {
 public:
  ForestWeights(size_t n_forests, u32 n_queries)
      : members(n_forests * n_queries), n_queries_(n_queries) {}

  bool needs_whole_forests() const override { return true; }

  void add(size_t forest, const TreeAnswer* answers, u32 n_answers, u32 begin, u32 end) override {
    std::vector<Member> pooled;
    for (u32 query = begin; query < end; ++query) {
      pool_members(answers, n_answers, query, pooled);
      members[forest * n_queries_ + query] = pooled;
    }
  }

  std::vector<std::vector<Member>> members;  // (n_forests, n_queries)

 private:
  u32 n_queries_;
};

}  // namespace pasr
