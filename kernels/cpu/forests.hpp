// Batches of forests: grown or stored, and run on queries.
//
// Trees are answered a wave at a time by all workers, and each wave is then reduced, again by all
// workers, with every query taking its trees in order. So no result depends on the number of
// threads, the size of a wave, or the other queries.
#pragma once

#include <memory>
#include <vector>

#include "grower.hpp"
#include "stored/stored_tree.hpp"
#include "supplied_trees.hpp"

namespace pasr {

// Forest f has key keys[f] and is grown on outcome f / forests_per_outcome.
struct ForestBatch {
  const double* outcomes;  // (n_outcomes, n_columns, n_rows)
  u32 n_columns;
  u32 forests_per_outcome;
  std::vector<Key> keys;
  u32 n_trees;
  TreeSupplier supplier{};  // if set, it grows the trees that are stored

  size_t n_outcomes() const { return keys.size() / forests_per_outcome; }
};

// The trees of a batch, forest by forest.
struct StoredForests {
  std::vector<StoredTree> trees;
  std::vector<Key> keys;
  u32 n_trees = 0;
  CommonLeaves common;  // empty unless all the forests have one outcome

  size_t n_bytes() const;
};

// One tree's answer to the queries.
struct TreeAnswer {
  LeafReader tree;
  const i32* leaf_of_query = nullptr;
};

// The most queries in one call of Reducer::add.
constexpr u32 kQueriesPerReduction = 256;

// Turns trees' answers into forests' predictions.
class Reducer {
 public:
  virtual ~Reducer() = default;

  // Whether `add` needs all of a forest's trees in one call.
  virtual bool needs_whole_forests() const { return false; }

  // Takes a forest's next trees, for queries [begin, end). Called concurrently for other forests
  // and other queries.
  virtual void add(size_t forest, const TreeAnswer* answers, u32 n_answers, u32 begin, u32 end) = 0;
};

class Engine {
 public:
  // Throws std::invalid_argument if the procedure does not suit the matrix.
  Engine(std::shared_ptr<const RankedMatrix> matrix, Procedure procedure);

  const RankedMatrix& matrix() const { return *matrix_; }
  const Procedure& procedure() const { return procedure_; }

  const LinkFormat& link_format() const { return link_format_; }

  // The number of values in each leaf, or 0 if that varies.
  u32 leaf_width() const { return leaf_width_; }

  // Grows the trees toward the queries and keeps nothing. Returns the row-feature visits made.
  u64 run(const ForestBatch& batch, const Queries& queries, Reducer& reducer,
          Workers& workers) const;

  // Gives the same answers from stored trees.
  void run(const StoredForests& forests, const Queries& queries, Reducer& reducer,
           Workers& workers) const;

  // Grows trees [first, first + count) of the batch. Returns null, having stopped early, if they
  // would take more than `max_bytes`.
  std::unique_ptr<StoredForests> store(const ForestBatch& batch, size_t first, size_t count,
                                       size_t max_bytes, Workers& workers) const;

  // Checks the batch, and returns `count` empty trees, each to be replaced by
  // pack_tree(tree, link_format(), forests->common).
  std::unique_ptr<StoredForests> make_room(const ForestBatch& batch, size_t count) const;

  // These throw std::invalid_argument. The calls above make them.
  void check(const ForestBatch& batch) const;
  void check(const Queries& queries) const;

 private:
  std::shared_ptr<const RankedMatrix> matrix_;
  Procedure procedure_;
  LinkFormat link_format_;
  u32 leaf_width_;
};

}  // namespace pasr
