// A block draws a tree's sample, as cpu/row_sampler.cpp does, and makes its root.
#pragma once

#include "teams.cuh"

namespace pasr {

// Selection sampling: calls visit(place, taken, places taken before it).
//
// Whether a place is taken depends on how many before it were. The threads guess, count and guess
// again until nothing changes; each round settles at least one more of them.
template <typename Visit>
PASR_DEVICE void select(const WholeBlock& block, Key key, u32 size, u32 wanted, Visit visit) {
  u32 n_taken = 0;
  for (u32 first = 0; first < size; first += kThreads) {
    const u32 place = first + threadIdx.x;
    const u32 lot = place < size ? uniform_below(derive(key, place), size - place) : wanted;
    bool taken = lot + n_taken < wanted, guess;
    Raised raised;
    do {
      raised = block.count(guess = taken);
      taken = lot + n_taken + raised.before < wanted;
    } while (__syncthreads_or(taken != guess));
    if (place < size) visit(place, taken, n_taken + raised.before);
    n_taken += raised.total;
  }
}

PASR_DEVICE u32 pool_row(const Job& job, u32 place) { return job.pool ? job.pool[place] : place; }

PASR_DEVICE u32 draw_place(const Job& job, u64 bits) {
  if (!job.draw_weights) return uniform_below(bits, job.pool_size);
  u32 place = 0, last = job.pool_size - 1;
  const double point = uniform_real(bits) * job.draw_weights[last];
  while (place < last) {
    const u32 middle = (place + last) / 2;
    const bool is_past = point < job.draw_weights[middle];
    last = is_past ? middle : last;
    place = is_past ? place : middle + 1;
  }
  return place;
}

PASR_DEVICE void draw_rows(const WholeBlock& block, const Job& job, Key key, i32* times_drawn) {
  for (u32 row = threadIdx.x; row < job.n_rows; row += kThreads) times_drawn[row] = 0;
  __syncthreads();
  if (job.bootstrap) {
    for (u32 draw = threadIdx.x; draw < job.n_samples; draw += kThreads) {
      atomicAdd(&times_drawn[pool_row(job, draw_place(job, derive(key, draw)))], 1);
    }
  } else {
    select(block, key, job.pool_size, job.n_samples,
           [&](u32 place, bool taken, u32) { times_drawn[pool_row(job, place)] = taken; });
  }
  __syncthreads();
}

// Lists the rows drawn, with the held-back ones last, and sets the root's numbers of each.
PASR_DEVICE void list_rows(const WholeBlock& block, const Job& job, Key tree,
                           const i32* times_drawn, Node& root) {
  const Rows sample = rows_at(job, root.tree, is_honest(job));
  const double* outcome = outcome_of(job, root.tree);
  const auto was_drawn = [&](u32 row) { return times_drawn[row] != 0; };
  const u32 size = number_chosen(block, job.n_rows, was_drawn, [&](u32 row, bool drawn, u32 place) {
    if (!drawn) return;
    sample.rows[place] = static_cast<i32>(row);
    sample.counts[place] = times_drawn[row];
    sample.labels[place] = static_cast<float>(outcome[row]);
  });
  root.n_rows = size;
  if (!is_honest(job)) return;
  __syncthreads();
  root.n_rows = min(static_cast<u32>(ceil(job.honesty_fraction * size)), size - 1);
  root.n_held = size - root.n_rows;
  select(block, honesty_key(tree), size, root.n_rows, [&](u32 place, bool kept, u32 n_before) {
    sample.copy(place, rows_of(job, root), kept ? n_before : root.n_rows + place - n_before);
  });
}

PASR_DEVICE u32 list_queries(const WholeBlock& block, const Job& job, const i32* times_drawn,
                             const Node& root) {
  u32* list = queries_of(job, root);
  if (!job.training_rows) {
    for (u32 query = threadIdx.x; query < job.n_queries; query += kThreads) list[query] = query;
    return job.n_queries;
  }
  const auto is_out = [&](u32 query) { return times_drawn[job.training_rows[query]] == 0; };
  return number_chosen(block, job.n_queries, is_out, [&](u32 query, bool out, u32 place) {
    if (out) list[place] = query;
    for (u32 column = 0; !out && column < job.leaf_width; ++column) {
      answers_of(job, root.tree, column)[query] = not_a_number();
    }
  });
}

// The block must meet at a barrier before it reads the root's rows or queries.
PASR_DEVICE Node make_root(const WholeBlock& block, const Job& job, u32 tree) {
  const Key key =
      tree_key(forest_of(job, tree).key, (job.first_tree + tree) % job.trees_per_forest);
  Node root{root_key(key, job.split_stream), tree, 0, 0, 0, 0, 0, 0};
  i32* times_drawn = job.times_drawn + u64{tree} * job.n_rows;
  draw_rows(block, job, sample_key(key), times_drawn);
  list_rows(block, job, key, times_drawn, root);
  root.n_queries = list_queries(block, job, times_drawn, root);
  for (u32 place = threadIdx.x; grows_whole(job) && place < job.n_places; place += kThreads) {
    job.members[place_in_batch(job, root, place)] = {};
    job.splits[place_in_batch(job, root, place)] = {};
  }
  return root;
}

}  // namespace pasr
