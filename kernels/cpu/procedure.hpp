// Everything about how a tree is grown, other than X, the outcomes and the key.
#pragma once

#include <vector>

#include "limits.hpp"
#include "ranked_matrix.hpp"
#include "vector_path.hpp"

namespace pasr {

// Each kind has a file in rules/ or leaves/ that says which outcome columns it reads.
enum class SplitKind { kMean, kGini, kLogRank, kRatio };
enum class LeafKind { kMean, kClassShares, kSurvival, kRatio, kRows, kValues };

// Fastest is the only choice outside tests; all of them grow the same tree.
enum class SearchStrategy { kFastest, kAllPairs, kBuckets, kMaskedSums };

struct Procedure {
  SplitKind split_kind = SplitKind::kMean;
  LeafKind leaf_kind = LeafKind::kMean;
  u32 n_classes = 0;
  std::vector<double> times;  // of survival leaves
  u32 n_delegates = 0;        // see leaves/delegates_leaf.hpp

  // A tree draws units: rows, or whole groups if there are any. A group brings those of its rows
  // whose weight is positive, so `n_samples` is then only a sample's usual size.
  std::vector<u32> groups;  // each row's, numbered from 0; empty means none
  u32 n_group_draws = 0;
  u32 n_samples = 0;
  bool bootstrap = true;
  std::vector<u32> pool;             // the units that may be drawn; empty means all
  std::vector<double> draw_weights;  // cumulative over the pool; empty means equal
  std::vector<double> row_weights;   // in the split rule and the leaves; empty means equal
  double honesty_fraction = 0;       // share of the sample that chooses splits; 0 is not honest

  u32 max_features = 1;
  u32 min_samples_split = 2;
  u32 min_samples_leaf = 1;
  u32 max_depth = ~0u;
  bool random_splits = false;
  // ranger counts a node's draws, not its distinct rows, and never draws extra features.
  bool ranger_rules = false;
  // Trees that differ only in this draw the same rows, and make their other choices independently.
  u32 split_stream = 0;

  SearchStrategy strategy = SearchStrategy::kFastest;
  VectorPath vector_path = VectorPath::kFastest;
  bool wide_links = false;  // lets tests store trees as those of a huge X are stored

  // The number of columns in each outcome.
  u32 n_columns() const;

  u32 unit_of(u32 row) const { return groups.empty() ? row : groups[row]; }
  u32 n_units(u32 n_rows) const;
  u32 n_draws() const { return groups.empty() ? n_samples : n_group_draws; }
  // No sample has more distinct rows.
  u32 most_rows(u32 n_rows) const;

  // Throws std::invalid_argument unless trees can be grown safely on `matrix`.
  void check(const RankedMatrix& matrix) const;
};

// One outcome vector: `n_columns` runs of `n_rows` values each.
struct Outcome {
  const double* data;
  u32 n_rows;

  const double* column(u32 index) const { return data + size_t{index} * n_rows; }
};

}  // namespace pasr
