// Another reducer, which also copies out each tree's delegates. See leaves/delegates_leaf.hpp.
#pragma once

#include "../forests.hpp"

namespace pasr {

class WithDelegates final : public Reducer {
 public:
  // `found` has shape (n_forests * n_trees, n_queries, n_delegates). No query is out of bag.
  WithDelegates(Reducer& inner, u32* found, u32 n_queries, u32 n_delegates)
      : inner_(inner), found_(found), n_queries_(n_queries), n_delegates_(n_delegates) {}

  bool needs_whole_forests() const override { return true; }

  void add(size_t forest, const TreeAnswer* answers, u32 n_answers, u32 begin, u32 end) override {
    inner_.add(forest, answers, n_answers, begin, end);
    const size_t n_delegates = n_delegates_;
    for (u32 tree = 0; tree < n_answers; ++tree) {
      const u32* delegates = answers[tree].tree.leaves->leaf_delegates.data();
      const i32* leaf_of_query = answers[tree].leaf_of_query;
      u32* found = found_ + (forest * n_answers + tree) * n_queries_ * n_delegates;
      for (size_t slot = 0; slot < n_delegates; ++slot) {
        for (size_t query = begin; query < end; ++query) {
          found[query * n_delegates + slot] = delegates[leaf_of_query[query] * n_delegates + slot];
        }
      }
    }
  }

 private:
  Reducer& inner_;
  u32* found_;
  u32 n_queries_, n_delegates_;
};

}  // namespace pasr
