// The mean and the variance of the trees' predictions.
#pragma once

#include <limits>
#include <vector>

#include "../forests.hpp"

namespace pasr {

class TreeMoments final : public Reducer {
 public:
  TreeMoments(size_t n_forests, u32 n_queries, u32 width, bool out_of_bag)
      : means(n_forests * n_queries * width),
        variances(means.size()),
        counts(n_forests * n_queries),
        firsts_(means.size()),
        n_queries_(n_queries),
        width_(width),
        out_of_bag_(out_of_bag) {}

  void add(size_t forest, const TreeAnswer* answers, u32 n_answers, u32 begin, u32 end) override {
    const size_t first_query = forest * n_queries_;
    u32 index = 0;
    if (width_ == 1 && !out_of_bag_) {
      // Once a tree has set the offsets, the common case needs no test for each query.
      add_tree(answers[index++], first_query, begin, end);
      for (; index + 1 < n_answers; index += 2) {
        add_two_trees(answers[index], answers[index + 1], first_query, begin, end);
      }
    }
    for (; index < n_answers; ++index) add_tree(answers[index], first_query, begin, end);
  }

  // Turns the running sums into moments. A mean of no trees is NaN; one tree has variance 0.
  void finish() {
    for (size_t cell = 0; cell < means.size(); ++cell) {
      const double count = counts[cell / width_], sum = means[cell];
      const double squares = variances[cell] - sum * sum / count;
      means[cell] =
          count > 0 ? firsts_[cell] + sum / count : std::numeric_limits<double>::quiet_NaN();
      variances[cell] = count > 1 && squares > 0 ? squares / (count - 1) : 0;
    }
  }

  std::vector<double> means, variances;  // (n_forests, n_queries, width)
  std::vector<i32> counts;               // (n_forests, n_queries): the trees that answered

 private:
  // Sums are of offsets from the first tree, which keeps the variance accurate at any mean.
  void add_tree(const TreeAnswer& answer, size_t first_query, u32 begin, u32 end) {
    const size_t width = width_;
    const double* leaf_values = answer.tree->leaf_values.data();
    for (u32 query = begin; query < end; ++query) {
      const i32 leaf = answer.leaf_of_query[query];
      if (leaf == kNoLeaf) continue;
      const bool is_first = counts[first_query + query]++ == 0;
      for (size_t column = 0; column < width; ++column) {
        const size_t cell = (first_query + query) * width + column;
        const double value = leaf_values[static_cast<size_t>(leaf) * width + column];
        if (is_first) firsts_[cell] = value;
        const double offset = value - firsts_[cell];
        means[cell] += offset;
        variances[cell] += offset * offset;
      }
    }
  }

  void add_two_trees(const TreeAnswer& one, const TreeAnswer& two, size_t first_query, u32 begin,
                     u32 end) {
    const double *values_one = one.tree->leaf_values.data(),
                 *values_two = two.tree->leaf_values.data();
    const double* firsts = firsts_.data() + first_query;
    double *sums = means.data() + first_query, *squares = variances.data() + first_query;
    for (size_t query = begin; query < end; ++query) {
      const double offset_one = values_one[one.leaf_of_query[query]] - firsts[query];
      const double offset_two = values_two[two.leaf_of_query[query]] - firsts[query];
      sums[query] = sums[query] + offset_one + offset_two;
      squares[query] = squares[query] + offset_one * offset_one + offset_two * offset_two;
    }
    for (size_t query = begin; query < end; ++query) counts[first_query + query] += 2;
  }

  std::vector<double> firsts_;
  u32 n_queries_, width_;
  bool out_of_bag_;
};

}  // namespace pasr
