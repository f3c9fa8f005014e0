// The mean and the variance of the trees' predictions.
#pragma once

#include <limits>
#include <vector>

#include "../forests.hpp"

namespace pasr {

class TreeMoments final : public Reducer {
 public:
  TreeMoments(size_t n_forests, u32 n_queries, u32 width)
      : means(n_forests * n_queries * width),
        variances(means.size()),
        counts(n_forests * n_queries),
        firsts_(means.size()),
        n_queries_(n_queries),
        width_(width) {}

  void add(size_t forest, const TreeAnswer* answers, u32 n_answers, u32 begin, u32 end) override {
    for (u32 index = 0; index < n_answers; ++index) {
      if (width_ == 1) {
        add_tree(answers[index], forest * n_queries_, begin, end, 1);
      } else {
        add_tree(answers[index], forest * n_queries_, begin, end, width_);
      }
    }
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
  void add_tree(const TreeAnswer& answer, size_t first_query, u32 begin, u32 end, size_t width) {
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

  std::vector<double> firsts_;
  u32 n_queries_, width_;
};

}  // namespace pasr
