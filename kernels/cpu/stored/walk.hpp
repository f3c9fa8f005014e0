// Sends queries down stored trees.
//
// A query's value is cut once to a 32-bit key. A key below a split's 32-bit threshold goes left,
// one above it goes right, and only an equal one needs all 64 bits. Many descents are under way at
// once, so that their loads overlap, and one that ends makes room for the next.
#pragma once

#include <memory>

#include "crown.hpp"
#include "query_ranks.hpp"

namespace pasr {

// The queries' keys, row by row. If any value is missing, each feature has two keys, one for each
// side (see LinkFormat), in which a missing value is the highest key and the lowest.
class QueryKeys {
 public:
  QueryKeys(const Queries& queries, Workers& workers);

  const Queries& queries() const { return queries_; }
  const i32* data() const { return keys_.get(); }
  u32 row_size() const { return row_size_; }
  // The key for a split is at `side >> side_shift()` in the query's row.
  u32 side_shift() const { return !queries_.has_missing; }

 private:
  Queries queries_;
  u32 row_size_;
  std::unique_ptr<i32[]> keys_;
};

struct Walk {
  const LinkFormat& format;
  const QueryKeys& keys;
  const StoredTree* trees;
  u32 n_trees;
  const u32* asked;  // the queries to send down
  u32 n_asked;
  i32* leaves;                        // (n_trees, n_queries); those of other queries are left alone
  const QueryRanks* ranks = nullptr;  // if set, every query is asked, and starts with the crown

  // The slow comparison, for a key that equals the split's threshold.
  bool breaks_tie_left(const StoredTree& tree, size_t split, u32 query) const {
    const u32 feature = (tree.splits[split].link & format.side_mask()) / 2;
    return keys.queries().column(feature)[query] <= tree.threshold(split);
  }
};

// Takes the widest path that suits the walk, the processor and `path`. All find the same leaves.
void find_leaves(const Walk& walk, VectorPath path);

// For narrow links and fewer than 2^30 keys.
void find_leaves_baseline(const Walk& walk);
void find_leaves_avx2(const Walk& walk);
void find_leaves_avx512(const Walk& walk);

}  // namespace pasr
