// The three steps that take a large node to its children: open, search and divide. A block does
// each, and for the search a node has several blocks, which share out its features.
#pragma once

#include "bucket_search.cuh"
#include "division.cuh"
#include "leaves.cuh"

namespace pasr {

constexpr u32 kSubtreeList = 2;  // in Job::list_sizes

PASR_DEVICE Node* large_nodes_at(const Job& job, u32 depth) {
  return job.large_nodes + u64{depth % 2} * job.most_large;
}

PASR_DEVICE bool varies(const Column& column, const Rows& rows, u32 n_rows) {
  const i32 first_rank = column.rank(rows.rows[0]);
  for (u32 first = 0; first < n_rows; first += kThreads) {
    const u32 place = min(first + threadIdx.x, n_rows - 1);
    if (__syncthreads_or(column.rank(rows.rows[place]) != first_rank)) return true;
  }
  return false;
}

// Chooses the draws to search, which are none for a leaf, and the gradients.
PASR_DEVICE void open_node(const WholeBlock& block, const Job& job, const Node& node, u32 index) {
  const Rows rows = rows_of(job, node);
  Search search{};
  Labels labels;
  if (may_split(block, job, rows, node.n_rows, node.n_held, node.depth, labels)) {
    // If every feature drawn is constant, scikit-learn's rules go on to the first that is not.
    const u32 limit = job.ranger_rules ? job.max_features : job.n_features;
    u32& draw = search.first_draw;
    while (draw < limit &&
           !varies(column_of(job, drawn_feature(job, node.key, draw)), rows, node.n_rows)) {
      ++draw;
    }
    search.end_draw = min(max(job.max_features, draw + 1), limit);
    search.hessian = labels.hessian;
  }
  if (search.first_draw < search.end_draw) {
    float label;
    Channel channel = first_channel(block, job, rows, node.n_rows, labels, label);
    for (;; channel = class_channel(block, rows, node.n_rows, labels.hessian, label)) {
      if (threadIdx.x == 0)
        job.channels[u64{index} * job.max_channels + search.n_channels] = channel;
      ++search.n_channels;
      if (label == kAboveAllLabels) break;
    }
  }
  if (threadIdx.x == 0) job.searches[index] = search;
}

PASR_DEVICE void search_node(BucketMemory& memory, const Job& job, const Node& node, u32 index,
                             u32 searcher) {
  const WholeBlock block{memory.exchange};
  Search& search = job.searches[index];
  BucketSearch buckets{job,     memory, node, search, job.channels + u64{index} * job.max_channels,
                       no_cut()};
  for (u32 draw = search.first_draw + searcher; draw < search.end_draw; draw += job.n_searchers) {
    const Column column = column_of(job, drawn_feature(job, node.key, draw));
    i32 candidate = 2 * draw, last_candidate = candidate + column.has_missing;
    i32 lowest = 1, highest = column.missing_rank - 1;
    if (job.random_splits) {
      const i32* rows = rows_of(job, node).rows;
      const Extent extent = find_extent(block, column, node.n_rows,
                                        [&](u32 place) { return column.rank(rows[place]); });
      if (!extent.varies()) continue;
      const Cut cut = random_cut(column, extent, node.key, draw);
      candidate = last_candidate = cut.candidate;
      lowest = highest = cut.rank;
    }
    for (; candidate <= last_candidate; ++candidate)
      buckets.run(column, candidate, lowest, highest);
  }
  const Cut best = block.total(buckets.best);
  if (threadIdx.x == 0) job.cuts[u64{index} * job.n_searchers + searcher] = best;
}

struct DivisionMemory {
  Exchange exchange;
  double terms[kThreads];
};

PASR_DEVICE void make_large_leaf(DivisionMemory& memory, const Job& job, const Node& node) {
  const Members leaf(job, rows_of(job, node), node.n_rows, node.n_held);
  if (grows_whole(job)) {
    for (u32 place = threadIdx.x; place < leaf.size; place += kThreads) {
      job.members[place_in_batch(job, node, place)] = {leaf.rows.rows[place],
                                                       leaf.rows.counts[place]};
    }
    return;
  }
  for (u32 column = 0; column < n_leaf_columns(job); ++column) {
    const double value = large_leaf_value(WholeBlock{memory.exchange}, job,
                                          outcome_of(job, node.tree), leaf, column, memory.terms);
    for (u32 place = threadIdx.x; place < node.n_queries; place += kThreads) {
      tell_query(job, node.tree, queries_of(job, node)[place], column, value);
    }
  }
}

// Returns the number that go left. The right side fills from the end, so one pass is enough.
PASR_DEVICE u32 partition_queries(const WholeBlock& block, const Job& job, const Node& node,
                                  const Split& split) {
  const u32 *from = queries_of(job, node), size = node.n_queries;
  u32* to = queries_of(job, node, 1);
  const auto goes_left = [&](u32 place) { return split.sends_query_left(job, from[place]); };
  return number_chosen(block, size, goes_left, [&](u32 place, bool left, u32 n_before) {
    to[left ? n_before : size - 1 - (place - n_before)] = from[place];
  });
}

PASR_DEVICE void enlist(const Job& job, const Node& child) {
  if (grows_whole(job) ? is_honest(job) && child.n_held == 0 : child.n_queries == 0) return;
  if (child.n_rows + child.n_held > job.subtree_rows) {
    large_nodes_at(job, child.depth)[atomicAdd(&job.list_sizes[child.depth % 2], 1u)] = child;
  } else {
    job.subtrees[atomicAdd(&job.list_sizes[kSubtreeList], 1u)] = child;
  }
}

PASR_DEVICE void divide_node(DivisionMemory& memory, const Job& job, const Node& node, u32 index) {
  const WholeBlock block{memory.exchange};
  const Cut* cuts = job.cuts + u64{index} * job.n_searchers;
  const Cut cut = fold(OneThread{}, job.n_searchers, no_cut(), [&](u32 at) { return cuts[at]; });
  if (cut.score < 0) return make_large_leaf(memory, job, node);

  const Rows rows = rows_of(job, node);
  const Rows moved = rows_at(job, node.tree, node.depth + 1).from(node.begin);
  const Division division =
      plan_division(block, job, rows, node.n_rows, node.n_held, node.key, cut);
  partition_rows(block, job, rows, node.n_rows, node.n_held, division,
                 [&](u32 place, u32 new_place) { rows.copy(place, moved, new_place); });
  const u32 queries_left = partition_queries(block, job, node, division.split_for_queries());
  if (threadIdx.x != 0) return;
  const u32 held_left = division.held_by_left(node.n_held);
  const u32 n_left = division.n_rows_left + held_left;
  if (grows_whole(job) && division.kept == Kept::kBoth) {
    job.splits[place_in_batch(job, node, n_left)] = division.record(node.depth);
  }
  enlist(job, {left_key(node.key), node.tree, node.depth + 1, node.begin, division.n_rows_left,
               held_left, node.first_query, queries_left});
  enlist(job, {right_key(node.key), node.tree, node.depth + 1, node.begin + n_left,
               node.n_rows - division.n_rows_left, node.n_held - held_left,
               node.first_query + queries_left, node.n_queries - queries_left});
}

}  // namespace pasr
