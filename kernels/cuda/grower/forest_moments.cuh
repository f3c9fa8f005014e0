// The mean and the variance of the trees' answers, added in tree order as
// cpu/reducers/tree_moments.hpp adds them. A thread takes one cell: a query's column in a forest.
//
// Job::moments holds four planes: the sum of offsets, the sum of their squares, the number of trees
// that answered, and the first answer. A forest's last tree turns the sums into mean and variance.
#pragma once

#include "teams.cuh"

namespace pasr {

// A forest's trees in the batch, numbered within it.
struct ForestPart {
  u32 begin, end;
  bool starts, finishes;

  PASR_METHOD ForestPart(const Job& job, u32 forest) {
    const u32 first = forest * job.trees_per_forest, last = first + job.trees_per_forest;
    starts = first >= job.first_tree;
    finishes = last <= job.first_tree + job.n_trees;
    begin = starts ? first - job.first_tree : 0;
    end = finishes ? last - job.first_tree : job.n_trees;
  }
};

PASR_DEVICE u64 cells_per_forest(const Job& job) { return u64{job.n_queries} * job.leaf_width; }

PASR_DEVICE void add_answers(const Job& job, u32 forest, u32 cell) {
  const u32 column = cell / job.n_queries, query = cell % job.n_queries;
  const u64 plane = job.n_forests * cells_per_forest(job);
  double* kept = job.moments + (u64{forest} * job.n_queries + query) * job.leaf_width + column;
  const ForestPart part(job, forest);
  double sum = 0, squares = 0, count = 0, first = 0;
  if (!part.starts) {
    sum = kept[0], squares = kept[plane], count = kept[2 * plane], first = kept[3 * plane];
  }
  for (u32 tree = part.begin; tree < part.end; ++tree) {
    const double value = answers_of(job, tree, column)[query];
    if (value != value) continue;
    first = count == 0 ? value : first;
    const double offset = value - first;
    sum += offset;
    squares += offset * offset;
    count += 1;
  }
  if (part.finishes) {
    const double centred = squares - sum * sum / count;
    squares = count > 1 && centred > 0 ? centred / (count - 1) : 0;
    sum = count > 0 ? first + sum / count : not_a_number();
  }
  kept[0] = sum, kept[plane] = squares, kept[2 * plane] = count, kept[3 * plane] = first;
}

// A block calls this when it has answered for `tree`. The last of a forest's blocks to arrive adds
// up the answers of them all, and leaves the forest's counter at zero.
PASR_DEVICE void add_answers_if_last(const Job& job, u32 tree) {
  const u32 forest = (job.first_tree + tree) / job.trees_per_forest;
  const ForestPart part(job, forest);
  const u32 last = part.end - part.begin - 1;
  __threadfence();
  __syncthreads();
  if (!__syncthreads_or(threadIdx.x == 0 && atomicInc(&job.arrivals[forest], last) == last)) return;
  __threadfence();
  for (u32 cell = threadIdx.x; cell < cells_per_forest(job); cell += kThreads) {
    add_answers(job, forest, cell);
  }
}

}  // namespace pasr
