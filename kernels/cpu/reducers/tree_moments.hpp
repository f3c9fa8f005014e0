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
      if (counts[first_query + begin] == 0)
        add_tree(answers[index++], first_query, begin, end, kOne);
      for (; index + 4 <= n_answers; index += 4)
        add_trees<4>(answers + index, first_query, begin, end);
      for (; index < n_answers; ++index) add_trees<1>(answers + index, first_query, begin, end);
    }
    for (; index < n_answers; ++index) {
      width_ == 1 ? add_tree(answers[index], first_query, begin, end, kOne)
                  : add_tree(answers[index], first_query, begin, end, width_);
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
  static constexpr std::integral_constant<size_t, 1> kOne{};

  // Sums are of offsets from the first tree, which keeps the variance accurate at any mean.
  void add_tree(const TreeAnswer& answer, size_t first_query, u32 begin, u32 end, auto width) {
    // Listing the answered queries first spares a branch, and lets the leaves' cache misses
    // overlap.
    u32 answered[kQueriesPerReduction], n_answered = 0;
    for (u32 query = begin; query < end; ++query) {
      answered[n_answered] = query;
      n_answered += answer.leaf_of_query[query] != kNoLeaf;
    }
    const LeafReader tree = answer.tree;
    const double* leaves[kQueriesPerReduction];
    for (u32 place = 0; place < n_answered; ++place) {
      leaves[place] = tree.values(answer.leaf_of_query[answered[place]], width);
      __builtin_prefetch(leaves[place]);
    }
    for (u32 place = 0; place < n_answered; ++place) {
      const size_t query = first_query + answered[place];
      const bool is_first = counts[query]++ == 0;
      for (size_t column = 0; column < width; ++column) {
        const size_t cell = query * width + column;
        if (is_first) firsts_[cell] = leaves[place][column];
        const double offset = leaves[place][column] - firsts_[cell];
        means[cell] += offset;
        variances[cell] += offset * offset;
      }
    }
  }

  template <u32 kTrees>
  void add_trees(const TreeAnswer* answers, size_t first_query, u32 begin, u32 end) {
    const size_t size = end - begin, first = first_query + begin;
    double values[kTrees][kQueriesPerReduction];
    for (u32 tree = 0; tree < kTrees; ++tree) {
      answers[tree].tree.gather(answers[tree].leaf_of_query + begin, size, values[tree]);
    }
    for (size_t place = 0; place < size; ++place) {
      double sum = means[first + place], squares = variances[first + place];
      for (u32 tree = 0; tree < kTrees; ++tree) {
        const double offset = values[tree][place] - firsts_[first + place];
        sum += offset;
        squares += offset * offset;
      }
      means[first + place] = sum;
      variances[first + place] = squares;
      counts[first + place] += kTrees;
    }
  }

  std::vector<double> firsts_;
  u32 n_queries_, width_;
  bool out_of_bag_;
};

}  // namespace pasr
