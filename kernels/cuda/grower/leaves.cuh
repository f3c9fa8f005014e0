// What a leaf tells its queries, as cpu/leaves/ has it: a column for each value that it predicts,
// and then one for each delegate. A mean's terms are added in row order.
#pragma once

#include "split_rules.cuh"

namespace pasr {

// The rows that fill a leaf.
struct Members {
  Rows rows;
  u32 size;

  PASR_METHOD Members(const Job& job, const Rows& node, u32 n_rows, u32 n_held)
      : rows(node.from(is_honest(job) ? n_rows : 0)), size(is_honest(job) ? n_held : n_rows) {}
};

PASR_DEVICE u32 n_leaf_columns(const Job& job) { return job.leaf_width + job.n_delegates; }

PASR_DEVICE void tell_query(const Job& job, u32 tree, u32 query, u32 column, double value) {
  if (column < job.leaf_width) {
    answers_of(job, tree, column)[query] = value;
  } else {
    const u64 first = (u64{tree} * job.n_queries + query) * job.n_delegates;
    job.delegates[first + column - job.leaf_width] = static_cast<u32>(value);
  }
}

template <typename Team>
PASR_DEVICE u32 delegate_word(const Team& team, const Job& job, const double* outcome,
                              const Members& leaf, double weight, u32 delegate) {
  const Rows& rows = leaf.rows;
  const Key contents = fold(team, leaf.size, Key{0}, [&](u32 place) {
    const u64 value = __double_as_longlong(outcome[rows.rows[place]]);
    return derive(value + rows.counts[place], rows.rows[place]);
  });
  const double step = weight / job.n_delegates;
  const double point = uniform_real(contents) * step + delegate * step;
  // The first row whose weight reaches the point: in strides of the team's size, and then singly.
  u32 place = 0;
  i32 passed = 0;
  for (; place + team.size() < leaf.size; place += team.size()) {
    const i32 stride = team.total(rows.counts[place + team.member()]);
    if (passed + stride >= point) break;
    passed += stride;
  }
  while (place + 1 < leaf.size && (passed += rows.counts[place]) < point) ++place;
  const u32 size_bits = __float_as_int(static_cast<float>(leaf.size)) - __float_as_int(1.0f);
  return size_bits >> (23 - kSizeMantissaBits) << kDelegateRowBits | rows.rows[place];
}

// `add_in_order(size, term)` gives term(0) + term(1) + ..., from left to right.
template <typename Team, typename AddInOrder>
PASR_DEVICE double leaf_value(const Team& team, const Job& job, const double* outcome,
                              const Members& leaf, u32 column, AddInOrder add_in_order) {
  const Rows& rows = leaf.rows;
  const double weight = fold(team, leaf.size, 0, [&](u32 place) { return rows.counts[place]; });
  if (column >= job.leaf_width) {
    return delegate_word(team, job, outcome, leaf, weight, column - job.leaf_width);
  }
  if (job.leaf_width > 1) return count_class(team, rows, leaf.size, column).members / weight;
  const double first = outcome[rows.rows[0]];
  if (leaf.size == 1) return first;
  const double offsets = add_in_order(leaf.size - 1, [&](u32 place) {
    return rows.counts[place + 1] * (outcome[rows.rows[place + 1]] - first);
  });
  return first + offsets / weight;
}

PASR_DEVICE double small_leaf_value(const Job& job, const double* outcome, const Members& leaf,
                                    u32 column) {
  return leaf_value(OneThread{}, job, outcome, leaf, column, [](u32 size, auto term) {
    double sum = 0;
    for (u32 place = 0; place < size; ++place) sum += term(place);
    return sum;
  });
}

// The block fetches the terms, and its first thread adds them. `terms` is shared memory.
PASR_DEVICE double large_leaf_value(const WholeBlock& block, const Job& job, const double* outcome,
                                    const Members& leaf, u32 column, double (&terms)[kThreads]) {
  return leaf_value(block, job, outcome, leaf, column, [&](u32 size, auto term) {
    double sum = 0;
    for (u32 first = 0; first < size; first += kThreads) {
      const double own = first + threadIdx.x < size ? term(first + threadIdx.x) : 0;
      terms[threadIdx.x] = own;
      // Zeros change nothing, and a large leaf is often pure.
      if (!__syncthreads_or(own != 0)) continue;
      for (u32 place = 0; threadIdx.x == 0 && place < kThreads; ++place) sum += terms[place];
      __syncthreads();
    }
    if (threadIdx.x == 0) terms[0] = sum;
    __syncthreads();
    sum = terms[0];
    __syncthreads();
    return sum;
  });
}

}  // namespace pasr
