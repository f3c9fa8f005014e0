#include "boosting.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "../common/tree_keys.hpp"

namespace pasr {

namespace {

// Copies the subtree with `n_leaves` leaves at (`split`, `leaf`) to heap position `at`. A leaf
// above the bottom is repeated on both sides of a dummy split.
void lay_out(const Tree& tree, u32 split, u32 leaf, u32 n_leaves, size_t at,
             const ShallowTrees<double, u32>& heap) {
  const size_t n_splits = heap.n_leaves() - 1;
  if (at >= n_splits) {
    heap.values[at - n_splits] = tree.leaf_values[leaf];
    return;
  }
  const Split own = n_leaves > 1 ? tree.splits[split] : Split{0, 0, 0, 0};
  heap.codes[at] = own.side();
  heap.thresholds[at] = own.threshold;
  const u32 skipped = own.right_leaves;
  lay_out(tree, split + skipped, leaf + skipped, n_leaves - skipped, 2 * at + 1, heap);
  lay_out(tree, split + 1, leaf, std::max(skipped, 1u), 2 * at + 2, heap);
}

// A logistic curve made of exact operations only, since exp() differs between libraries and one
// last digit can change a split.
double logistic(double score) {
  const double small = -std::clamp(score, -30.0, 30.0) / 256;
  double odds_against = 1 + small * (1 + small * (1.0 / 2 + small * (1.0 / 6 + small / 24)));
  for (int squaring = 0; squaring < 8; ++squaring) odds_against *= odds_against;
  return 1 / (1 + odds_against);
}

// Several trees descend in step, so that their loads overlap.
void add_at_query(ShallowTrees<const double, const u32> trees, size_t n_trees,
                  const Queries& queries, u32 query, double* sums) {
  constexpr size_t kInStep = 8;
  const size_t n_splits = trees.n_leaves() - 1;
  double sum = sums[query];
  for (size_t first = 0; first < n_trees; first += kInStep) {
    const auto some = trees.from(first);
    const size_t size = std::min(kInStep, n_trees - first);
    size_t places[kInStep] = {};
    for (u32 level = 0; level < trees.depth; ++level) {
      for (size_t tree = 0; tree < size; ++tree) {
        const size_t at = tree * n_splits + places[tree];
        const double value = queries.column(some.codes[at] / 2)[query];
        const u32 left = (value <= some.thresholds[at]) | ((value != value) & some.codes[at] & 1);
        places[tree] = 2 * places[tree] + 2 - left;
      }
    }
    for (size_t tree = 0; tree < size; ++tree) {
      sum += some.values[tree * trees.n_leaves() + places[tree] - n_splits];
    }
  }
  sums[query] = sum;
}

}  // namespace

void boost(const Engine& engine, const Queries& rows, const double* target, Key key,
           const BoostingRounds& rounds, double* scores, ShallowTrees<double, u32> trees,
           Workers& workers, u32 worker) {
  const Procedure& procedure = engine.procedure();
  const u32 n_rows = engine.matrix().n_rows();
  const std::unique_ptr<Grower> grower = make_grower({engine.matrix(), procedure, workers, worker});
  std::vector<double> slopes(2 * size_t{n_rows}, 1.0), leaf_numbers(n_rows), leaf_curvatures;
  // For so short a sweep, the widest vectors would only slow the clock.
  const VectorPath path = std::min(resolve(procedure.vector_path), VectorPath::kAvx2);
  double *gradients = slopes.data(), *curvatures = gradients + n_rows;
  std::vector<i32> leaf_of_row(n_rows);
  Tree tree;
  for (u32 round = 0; round < rounds.count; ++round) {
    workers.check_in(worker);
    for (u32 row = 0; row < n_rows && !rounds.logistic; ++row) {
      gradients[row] = std::clamp(target[row] - scores[row], -1e30, 1e30);
    }
    for (u32 row = 0; row < n_rows && rounds.logistic; ++row) {
      const double probability = logistic(scores[row]);
      gradients[row] = target[row] - probability;
      curvatures[row] = probability * (1 - probability);
    }
    grower->grow({slopes.data(), n_rows}, tree_key(key, rounds.first + round), Queries{},
                 Growth::kWhole, tree, nullptr);

    // With each leaf's number as its value, the sum of this one tree is a row's leaf.
    const size_t n_leaves = tree.splits.size() + 1;
    const ShallowTrees<double, u32> heap = trees.from(round);
    tree.leaf_values.resize(n_leaves);
    std::iota(tree.leaf_values.begin(), tree.leaf_values.end(), 0);
    lay_out(tree, 0, 0, static_cast<u32>(n_leaves), 0, heap);
    std::fill(leaf_numbers.begin(), leaf_numbers.end(), 0);
    add_trees({heap.depth, heap.codes, heap.thresholds, heap.values}, 1, rows, 0, n_rows,
              leaf_numbers.data(), path);
    std::copy(leaf_numbers.begin(), leaf_numbers.end(), leaf_of_row.begin());

    // A Newton step in each leaf, from the whole pool.
    tree.leaf_values.assign(n_leaves, 0);
    leaf_curvatures.assign(n_leaves, rounds.ridge);
    for (const u32 row : procedure.pool) {
      tree.leaf_values[leaf_of_row[row]] += gradients[row];
      leaf_curvatures[leaf_of_row[row]] += curvatures[row];
    }
    for (size_t leaf = 0; leaf < n_leaves; ++leaf) {
      tree.leaf_values[leaf] *= rounds.learning_rate / leaf_curvatures[leaf];
    }
    for (u32 row = 0; row < n_rows; ++row) scores[row] += tree.leaf_values[leaf_of_row[row]];
    lay_out(tree, 0, 0, static_cast<u32>(n_leaves), 0, heap);
  }
}

void add_trees(ShallowTrees<const double, const u32> trees, size_t n_trees, const Queries& queries,
               u32 begin, u32 end, double* sums, [[maybe_unused]] VectorPath path) {
#if defined(__x86_64__)
  if (trees.depth <= kMostSweptDepth && path != VectorPath::kBaseline) {
    const auto sweep = path == VectorPath::kAvx512 ? sweep_trees_avx512 : sweep_trees_avx2;
    begin = sweep(trees, n_trees, queries, begin, end, sums);
  }
#endif
  for (u32 query = begin; query < end; ++query) add_at_query(trees, n_trees, queries, query, sums);
}

}  // namespace pasr
