// What every kernel of the grower is told, and where a tree's arrays lie.
//
// gpu_pasr/_gpu/source.py reads these structs, so they hold plain fields only, one on a line.
#pragma once

#include "../../common/device_records.hpp"
#include "../../common/tree_keys.hpp"

#define PASR_DEVICE static __device__ __forceinline__
#define PASR_METHOD __device__ __forceinline__

namespace pasr {

struct ForestRecord {
  u64 key;
  u64 outcome;
};

// A node owns a range of its tree's places: first the rows that choose its split, then the rows
// that an honest tree holds back for its leaves. It also owns a range of the tree's query list.
struct Node {
  u64 key;
  u32 tree;  // within the batch
  u32 depth;
  u32 begin;
  u32 n_rows;
  u32 n_held;
  u32 first_query;
  u32 n_queries;
};

// How labels become one channel of fixed-point gradients; see split_rules.cuh.
struct Channel {
  float centre;  // Gini: the class
  float scale;   // Gini: the value of the indicator
  i32 offset;    // Gini: the indicator's mean
  i32 total;
  float max_ratio;  // at least |gradient| / hessian, for any row
};

// A candidate is 2 * draw + (missing values go left). Rows at or below the rank go left.
struct Cut {
  i32 score;  // the bits of a float that is not negative, or -1 if there is no cut
  i32 candidate;
  i32 rank;
};

// What the blocks that search one large node share.
struct Search {
  u32 first_draw;
  u32 end_draw;
  u32 n_channels;
  i32 hessian;
  i32 best_score;
};

struct Job {
  // X.
  const ColumnRecord* columns;
  const double* matrix;
  u32 n_rows;
  u32 n_features;
  u32 has_missing;

  // The procedure; see cpu/procedure.hpp. A null array is an empty one.
  const u32* pool;
  const double* draw_weights;
  double honesty_fraction;
  u32 pool_size;
  u32 n_samples;
  u32 bootstrap;
  u32 gini;
  u32 max_channels;
  u32 leaf_width;  // 1 for a mean; otherwise the classes
  u32 max_features;
  u32 min_samples_split;
  u32 min_samples_leaf;
  u32 max_depth;
  u32 random_splits;
  u32 ranger_rules;
  u32 split_stream;

  // The batch is trees [first_tree, first_tree + n_trees) of these forests.
  const ForestRecord* forests;
  const double* outcomes;  // (n_outcomes, n_rows)
  u32 trees_per_forest;
  u32 first_tree;
  u32 n_trees;

  // Growth toward queries, unless there are none.
  const double* queries;     // (n_features, n_queries)
  const i32* training_rows;  // (n_queries), or null unless out of bag
  u32* query_lists;          // (n_trees, 2, n_queries)
  double* answers;           // (n_trees, leaf_width, n_queries); NaN for a row in the bag
  double* moments;           // (4, n_forests, n_queries, leaf_width); see forest_moments.cuh
  u32* arrivals;             // (n_forests) zeros, or null to leave the moments to another launch
  u32* delegates;            // (n_trees, n_queries, n_delegates); see cpu/leaves/delegates_leaf.hpp
  u32 n_queries;
  u32 n_forests;
  u32 n_delegates;

  // Growth of whole trees.
  MemberRecord* members;  // (n_trees, n_places)
  SplitRecord* splits;    // (n_trees, n_places)

  // The samples. A node's rows and queries are in the copy numbered by the parity of its depth.
  i32* times_drawn;  // (n_trees, n_rows)
  i32* rows;         // (n_trees, 2, n_places), as are the next two
  i32* counts;
  float* labels;
  u32 n_places;

  // The worklists. A node with more than `subtree_rows` places is large.
  u32* list_sizes;    // of the two lists of large nodes, and of the subtrees
  Node* large_nodes;  // (2, most_large), by the parity of the depth
  Node* subtrees;     // (2 * most_large)
  Search* searches;   // (most_large)
  Channel* channels;  // (most_large, max_channels)
  Cut* cuts;          // (most_large, n_searchers)
  u32 most_large;
  u32 n_searchers;
  u32 subtree_rows;
  u32 most_bucket_bits;
};

// Rows in increasing order, in global or in shared memory.
struct Rows {
  i32* rows;
  i32* counts;
  float* labels;

  PASR_METHOD Rows from(u32 place) const { return {rows + place, counts + place, labels + place}; }

  PASR_METHOD void copy(u32 place, const Rows& target, u32 target_place) const {
    target.rows[target_place] = rows[place];
    target.counts[target_place] = counts[place];
    target.labels[target_place] = labels[place];
  }
};

PASR_DEVICE bool is_honest(const Job& job) { return job.honesty_fraction > 0; }
PASR_DEVICE bool grows_whole(const Job& job) { return job.n_queries == 0; }

PASR_DEVICE const ForestRecord& forest_of(const Job& job, u32 tree) {
  return job.forests[(job.first_tree + tree) / job.trees_per_forest];
}

PASR_DEVICE const double* outcome_of(const Job& job, u32 tree) {
  return job.outcomes + forest_of(job, tree).outcome * job.n_rows;
}

PASR_DEVICE Rows rows_at(const Job& job, u32 tree, u32 depth) {
  const u64 first = (2ULL * tree + depth % 2) * job.n_places;
  return {job.rows + first, job.counts + first, job.labels + first};
}

PASR_DEVICE Rows rows_of(const Job& job, const Node& node) {
  return rows_at(job, node.tree, node.depth).from(node.begin);
}

// The node's range of the query list, or with `ahead` 1 that of the copy which it does not use.
PASR_DEVICE u32* queries_of(const Job& job, const Node& node, u32 ahead = 0) {
  const u64 copy = 2ULL * node.tree + (node.depth + ahead) % 2;
  return job.query_lists + copy * job.n_queries + node.first_query;
}

PASR_DEVICE double* answers_of(const Job& job, u32 tree, u32 column) {
  return job.answers + (u64{tree} * job.leaf_width + column) * job.n_queries;
}

PASR_DEVICE u64 place_in_batch(const Job& job, const Node& node, u32 place) {
  return u64{node.tree} * job.n_places + node.begin + place;
}

PASR_DEVICE double not_a_number() { return __longlong_as_double(0x7ff8000000000000LL); }
PASR_DEVICE double infinity() { return __longlong_as_double(0x7ff0000000000000LL); }

}  // namespace pasr
