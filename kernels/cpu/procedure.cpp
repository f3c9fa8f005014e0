#include "procedure.hpp"

#include <algorithm>
#include <cmath>

namespace pasr {

u32 Procedure::n_columns() const {
  const bool rule_reads_two = split_kind == SplitKind::kLogRank || split_kind == SplitKind::kRatio;
  const bool leaf_reads_two = leaf_kind == LeafKind::kSurvival || leaf_kind == LeafKind::kRatio;
  return rule_reads_two || leaf_reads_two ? 2 : 1;
}

u32 Procedure::n_units(u32 n_rows) const {
  return groups.empty() ? n_rows : 1 + *std::max_element(groups.begin(), groups.end());
}

u32 Procedure::most_rows(u32 n_rows) const {
  return groups.empty() ? std::min(n_rows, n_samples) : n_rows;
}

namespace {

void check_sampling(const Procedure& how, u32 n_rows) {
  const std::vector<u32>& pool = how.pool;
  const std::vector<u32>& groups = how.groups;
  require(groups.empty() ||
              (groups.size() == n_rows && *std::max_element(groups.begin(), groups.end()) < n_rows),
          "groups need one code for each row of X, below the number of rows");
  const u32 n_units = how.n_units(n_rows);
  const size_t n_eligible = pool.empty() ? n_units : pool.size();
  require(std::adjacent_find(pool.begin(), pool.end(), std::greater_equal<>()) == pool.end() &&
              (pool.empty() || pool.back() < n_units),
          "the pool must list rows of X, or groups, in increasing order");
  require(how.n_samples >= 1 && how.n_samples <= kMaxRows && how.n_draws() >= 1 &&
              how.n_draws() <= (how.bootstrap ? kMaxRows : n_eligible),
          "the sample size is out of range");
  require(how.draw_weights.empty() || (how.bootstrap && how.draw_weights.size() == n_eligible),
          "draw weights need the bootstrap and one value for each row of the pool");
  require(how.row_weights.empty() || how.row_weights.size() == n_rows,
          "row weights need one value for each row of X");
  if (groups.empty() && how.row_weights.empty()) return;

  std::vector<double> heaviest(n_units);
  for (u32 row = 0; row < n_rows; ++row) {
    const double weight = how.row_weights.empty() ? 1 : how.row_weights[row];
    double& own = heaviest[how.unit_of(row)];
    own = std::max(own, std::isnan(weight) ? INFINITY : weight);
  }
  for (size_t place = 0; place < n_eligible; ++place) {
    const double weight = heaviest[pool.empty() ? place : pool[place]];
    require(weight > 0 && std::isfinite(weight), "the pool's row weights must be positive");
  }
}

}  // namespace

void Procedure::check(const RankedMatrix& matrix) const {
  check_sampling(*this, matrix.n_rows());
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
