#include "procedure.hpp"

#include <algorithm>
#include <cmath>

namespace pasr {

u32 Procedure::n_columns() const {
  const bool rule_reads_two = split_kind == SplitKind::kLogRank || split_kind == SplitKind::kRatio;
  const bool leaf_reads_two = leaf_kind == LeafKind::kSurvival || leaf_kind == LeafKind::kRatio;
  return rule_reads_two || leaf_reads_two ? 2 : 1;
}

void Procedure::check(const RankedMatrix& matrix) const {
  const size_t n_eligible = pool.empty() ? matrix.n_rows() : pool.size();
  require(std::adjacent_find(pool.begin(), pool.end(), std::greater_equal<>()) == pool.end() &&
              (pool.empty() || pool.back() < matrix.n_rows()),
          "the pool must list rows of X in increasing order");
  require(n_samples >= 1 && n_samples <= (bootstrap ? kMaxRows : n_eligible),
          "the sample size is out of range");
  require(draw_weights.empty() || (bootstrap && draw_weights.size() == n_eligible),
          "draw weights need the bootstrap and one value for each row of the pool");
  require(row_weights.empty() || row_weights.size() == matrix.n_rows(),
          "row weights need one value for each row of X");
  for (size_t place = 0; place < n_eligible && !row_weights.empty(); ++place) {
    const double weight = row_weights[pool.empty() ? place : pool[place]];
    require(weight > 0 && std::isfinite(weight), "the pool's row weights must be positive");
  }
  require(row_weights.empty() || n_columns() == 1, "this kind of forest takes no row weights");
  require(leaf_kind != LeafKind::kSurvival ||
              (!times.empty() && std::is_sorted(times.begin(), times.end())),
          "survival leaves need times in increasing order");
  require(n_delegates <= kMaxDelegates, "too many delegates for a leaf");
  require(honesty_fraction >= 0 && honesty_fraction < 1, "the honesty fraction is out of range");
  require(max_features >= 1 && max_features <= matrix.n_features(), "max_features is out of range");
  require(min_samples_leaf >= 1 && min_samples_leaf <= kMaxRows,
          "min_samples_leaf is out of range");
  const bool reads_classes = split_kind == SplitKind::kGini || leaf_kind == LeafKind::kClassShares;
  require(reads_classes ? n_classes >= 2 && n_classes <= kMaxClasses : n_classes == 0,
          "the number of classes is out of range");
}

}  // namespace pasr
