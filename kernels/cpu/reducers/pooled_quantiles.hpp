// Quantiles of the outcomes under a forest's pooled weights (Meinshausen, 2006).
//
// A quantile is not an average of trees, but the distribution function F is. Its between-tree
// variance is carried over to the quantile by the slope of F's inverse, measured across two
// standard errors of F on either side (Woodruff, 1952).
#pragma once

#include <cmath>
#include <limits>

#include "pooled_members.hpp"

namespace pasr {

class PooledQuantiles final : public Reducer {
 public:
  PooledQuantiles(size_t n_forests, u32 n_queries, std::vector<double> levels)
      : quantiles(n_forests * n_queries * levels.size(), std::numeric_limits<double>::quiet_NaN()),
        variances(quantiles.size()),
        n_queries_(n_queries),
        levels_(std::move(levels)) {}

  bool needs_whole_forests() const override { return true; }

  void add(size_t forest, const TreeAnswer* answers, u32 n_answers, u32 begin, u32 end) override {
    std::vector<Member> cumulative;
    for (u32 query = begin; query < end; ++query) {
      pool_members(answers, n_answers, query, cumulative);
      if (cumulative.empty()) continue;
      double total = 0;
      for (Member& member : cumulative) member.weight = total += member.weight;
      size_t cell = (forest * n_queries_ + query) * levels_.size();
      for (const double level : levels_) {
        quantiles[cell] = quantile(cumulative, level);
        const Spread spread = spread_of_shares(answers, n_answers, query, quantiles[cell]);
        const double reach = 2 * std::sqrt(spread.variance / spread.n_trees);
        const double from = std::max(level - reach, 0.0), to = std::min(level + reach, 1.0);
        const double rise = quantile(cumulative, to) - quantile(cumulative, from);
        const double slope = to > from ? rise / (to - from) : 0;
        variances[cell++] = spread.variance * slope * slope;
      }
    }
  }

  // (n_forests, n_queries, n_levels). A quantile of no trees is NaN.
  std::vector<double> quantiles, variances;

 private:
  struct Spread {
    double variance;
    u32 n_trees;
  };

  // The smallest item at which the cumulative weight reaches `level`, allowing for rounding.
  static double quantile(const std::vector<Member>& cumulative, double level) {
    return std::partition_point(cumulative.begin(), cumulative.end() - 1,
                                [level](const Member& at) { return at.weight < level - 1e-12; })
        ->item;
  }

  // Between trees, of the share of the leaf at or below `value`.
  static Spread spread_of_shares(const TreeAnswer* answers, u32 n_answers, u32 query,
                                 double value) {
    double sum = 0, squares = 0;
    u32 n_trees = 0;
    for (u32 index = 0; index < n_answers; ++index) {
      double share = 0;
      n_trees += visit_members(answers[index], query,
                               [&](Member one) { share += one.item <= value ? one.weight : 0; });
      sum += share;
      squares += share * share;
    }
    return {std::max(squares - sum * sum / n_trees, 0.0) / std::max(n_trees - 1, 1u), n_trees};
  }

  u32 n_queries_;
  std::vector<double> levels_;
};

}  // namespace pasr
