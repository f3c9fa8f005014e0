// What a forest's weights look like at each query, estimated from its leaves' delegates.
#pragma once

#include <vector>

#include "limits.hpp"

namespace pasr {

// The law of one column of a training row's outcome.
struct RowLaw {
  float signal, noise;  // its mean and its variance
};

struct DelegateBatch {
  const u32* words;  // (n_trees, n_queries, n_delegates); see leaves/delegates_leaf.hpp
  size_t n_trees, n_queries, n_delegates;
  size_t first_left_out, n_left_out;  // trees that are passed over
  // Trees that stand on one outcome are consecutive. Overlaps count only pairs from two outcomes.
  size_t trees_per_outcome;
  const RowLaw* laws;  // (n_rows, width)
  size_t n_rows, width;
};

// With w the forest's weights, sums are over the training rows, and means are over the trees.
enum SharedStatistic : size_t {
  kOverlap,        // sum of w^2
  kSharedRows,     // the mean number of rows that two trees' leaves have in common
  kInverseSize,    // mean of 1 / (rows in the leaf)
  kSizeDoublings,  // mean of about log2(rows in the leaf)
  kSharedStatistics,
};
enum ColumnStatistic : size_t {
  kReuse,         // sum of w^2 noise
  kNoise,         // sum of w noise
  kTreeSpread,    // the variance between trees of the leaf's mean signal
  kSignalSpread,  // the variance of the signal under w
  kColumnStatistics,
};

// One thread's scratch space.
class Neighbourhoods {
 public:
  static constexpr size_t kQueriesAtOnce = 64;  // a few cache lines of words

  explicit Neighbourhoods(const DelegateBatch& batch);

  // Fills in up to kQueriesAtOnce queries from `first` on. `shared` has shape (kSharedStatistics,
  // n_queries), and `by_column` has shape (kColumnStatistics, width, n_queries).
  void describe(size_t first, double* shared, double* by_column);

 private:
  // Of the trees that have named a row so far.
  struct Tally {
    float count = 0, sizes = 0;
  };

  template <size_t kDelegates>
  u32 transpose(size_t first, size_t n_queries);
  void describe_rows(const u32* words, double* shared);
  void describe_column(const u32* words, size_t column, double* found) const;

  const DelegateBatch& batch_;
  size_t n_trees_;  // that are used
  size_t n_words_;  // for each query
  double n_pairs_;  // of delegates from two outcomes
  std::vector<u32> words_;
  std::vector<float> matches_;  // for each word, the earlier ones with its row
  std::vector<Tally> tallies_;
};

}  // namespace pasr
