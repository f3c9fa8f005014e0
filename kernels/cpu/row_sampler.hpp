// Which rows a tree sees.
#pragma once

#include <vector>

#include "../common/tree_keys.hpp"
#include "procedure.hpp"

namespace pasr {

// Distinct rows in increasing order, each with the number of times that it was drawn.
struct Sample {
  std::vector<i32> rows;
  std::vector<i32> counts;
  u32 size = 0;
};

class RowSampler {
 public:
  RowSampler(const Procedure& procedure, u32 n_rows);

  // An empty sample with room for any draw, plus padding.
  Sample make_sample() const;

  void draw(Key tree, Sample& sample);

  // Draws without listing the rows, which is enough for `in_bag`.
  void count_draws(Key tree);

  // Moves the rows that will fill the leaves of an honest tree from `sample` to `held_back`.
  void hold_back(Key tree, Sample& sample, Sample& held_back);

  // Whether the last draw took `row`, or its group.
  bool in_bag(u32 row) const { return times_drawn_[procedure_.unit_of(row)] != 0; }

 private:
  u32 pool_unit(u32 place) const {
    return procedure_.pool.empty() ? place : procedure_.pool[place];
  }
  void draw_with_replacement(Key key);
  void draw_without_replacement(Key key);
  void list_rows_of_groups(Sample& sample) const;
  void choose_splitting_groups(Key tree);

  const Procedure& procedure_;
  std::vector<i32> times_drawn_;  // of each unit
  u32 pool_size_;
  std::vector<u32> group_sizes_;
  std::vector<bool> group_splits_;  // whether an honest tree's splits are chosen on the group
};

}  // namespace pasr
