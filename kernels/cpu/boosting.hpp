// The inner loops of the boosted pilot: rounds of shallow trees, and their sum at new rows.
#pragma once

#include <vector>

#include "forests.hpp"

namespace pasr {

constexpr u32 kMaxBoostingDepth = 10;

// Complete binary trees in heap order: split i has children 2i + 1 and 2i + 2. Any values in these
// arrays are safe to read, provided that the features exist.
template <typename Real, typename Whole>
struct ShallowTrees {
  u32 depth;
  Whole* codes;      // (n_trees, 2^depth - 1): twice the feature, plus 1 if missing values go left
  Real* thresholds;  // (n_trees, 2^depth - 1)
  Real* values;      // (n_trees, 2^depth)

  size_t n_leaves() const { return size_t{1} << depth; }

  ShallowTrees from(size_t tree) const {
    const size_t n_splits = n_leaves() - 1;
    return {depth, codes + tree * n_splits, thresholds + tree * n_splits,
            values + tree * n_leaves()};
  }
};

struct BoostingRounds {
  bool logistic;  // otherwise squared error
  double learning_rate;
  double ridge;  // added to each leaf's curvature
  u32 first, count;
};

// Adds `rounds.count` trees to the model of one target. Trees learn from the procedure's pool, and
// `scores` is updated at every row of X, which `rows` holds as queries.
void boost(const Engine& engine, const Queries& rows, const double* target, Key key,
           const BoostingRounds& rounds, double* scores, ShallowTrees<double, u32> trees,
           Workers& workers, u32 worker);

// Adds each tree's value at queries [begin, end) to `sums`, in the order of the trees.
void add_trees(ShallowTrees<const double, const u32> trees, size_t n_trees, const Queries& queries,
               u32 begin, u32 end, double* sums, VectorPath path);

// The same by vectors, for trees of up to kMostSweptDepth levels. Returns the first query that is
// left over.
constexpr u32 kMostSweptDepth = 4;
u32 sweep_trees_avx2(ShallowTrees<const double, const u32> trees, size_t n_trees,
                     const Queries& queries, u32 begin, u32 end, double* sums);
u32 sweep_trees_avx512(ShallowTrees<const double, const u32> trees, size_t n_trees,
                       const Queries& queries, u32 begin, u32 end, double* sums);

}  // namespace pasr
