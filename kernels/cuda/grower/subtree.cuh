// A block grows a subtree to its leaves in shared memory, working all the nodes of a level
// together.
//
// The queries stay in global memory, since there may be any number. Beside each, in the spare copy
// of the query list, is the place of the branch that it has reached.
#pragma once

#include "leaves.cuh"
#include "subtree_search.cuh"

namespace pasr {

struct SubtreeGrower {
  const Job& job;
  SubtreeMemory& memory;

  // Grows `memory.root`, which the block must be able to see.
  PASR_METHOD void run() const {
    load();
    Level level{1, memory.root.n_rows};
    for (u32 depth = memory.root.depth;; ++depth) {
      level = open_branches(level, depth);
      if (level.n_open == 0) break;
      search_level(job, memory, level);
      divide_open_nodes(level, depth);
      move_rows();
      move_queries();
      __syncthreads();
    }
    grows_whole(job) ? hand_over_members() : answer_queries();
    __syncthreads();
  }

 private:
  static constexpr u32 kPlacesPerThread = kMostSubtreeRows / kThreads;

  PASR_METHOD u32 n_places() const { return memory.root.n_rows + memory.root.n_held; }

  // Calls visit(team, index) for each of `n_nodes`, with teams as wide as their rows can keep busy.
  template <typename Visit>
  PASR_METHOD void share_out(u32 n_nodes, u32 n_rows, Visit visit) const {
    const SomeLanes team{bit_floor(min(max(n_rows / (2 * n_nodes), 1u), kLanes))};
    for (u32 index = threadIdx.x / team.width; index < n_nodes; index += kThreads / team.width) {
      visit(team, index);
    }
  }

  PASR_METHOD void load() const {
    const Node& root = memory.root;
    for (u32 place = threadIdx.x; place < n_places(); place += kThreads) {
      rows_of(job, root).copy(place, memory.rows_from(0), place);
      memory.new_places[place] = place;
      memory.branches[place] = {};
    }
    for (u32 place = threadIdx.x; place < root.n_queries; place += kThreads) {
      queries_of(job, root, 1)[place] = 0;
    }
    if (threadIdx.x == 0) {
      memory.branches[0] = make_branch(root.key, root.n_rows, root.n_held, kNowhere);
      memory.branches[0].is_wanted |= root.n_queries > 0;
      memory.forks[0] = {0, 0, 0, kNowhere};
      memory.n_opened = 0;
    }
    __syncthreads();
  }

  PASR_METHOD Branch make_branch(Key key, u32 n_rows, u32 n_held, u32 open) const {
    return {{key},
            static_cast<u16>(n_rows),
            static_cast<u16>(n_held),
            static_cast<u16>(open),
            grows_whole(job)};
  }

  // Opens those children of the last level that are wanted and may split.
  PASR_METHOD Level open_branches(Level last, u32 depth) const {
    share_out(2 * last.n_open, last.n_active, [&](const SomeLanes& team, u32 child) {
      const Fork& fork = memory.forks[child / 2];
      const u32 begin = child % 2 ? fork.right : fork.left;
      if (begin != kNowhere) open_branch(team, begin, depth);
    });
    __syncthreads();
    return {memory.n_opened >> 16, memory.n_opened & 0xffff};
  }

  PASR_METHOD void open_branch(const SomeLanes& team, u32 begin, u32 depth) const {
    Branch& branch = memory.branches[begin];
    const Rows rows = memory.rows_from(begin);
    const u32 n_rows = branch.n_rows;
    const bool leads = team.member() == 0;
    if (leads) branch.open = kNowhere;
    Labels labels;
    if (!branch.is_wanted || !may_split(team, job, rows, n_rows, branch.n_held, depth, labels)) {
      return;
    }
    float second_class;
    const Channel channel = first_channel(team, job, rows, n_rows, labels, second_class);
    const u32 ticket = team.from_leader(leads ? atomicAdd(&memory.n_opened, 1 << 16 | n_rows) : 0);
    const u16 index = ticket >> 16, first_active = ticket & 0xffff;
    for (u32 place = team.member(); place < n_rows; place += team.size()) {
      const i32 count = rows.counts[place];
      memory.terms[first_active + place] = {gradient_of(job, channel, rows.labels[place], count),
                                            count};
      memory.owners[first_active + place] = index;
    }
    if (!leads) return;
    branch.open = index;
    memory.open[index] = {0,           0, labels.hessian, channel.total, static_cast<u16>(begin),
                          first_active};
    memory.second_classes[index] = second_class == kAboveAllLabels ? 0 : second_class;
  }

  PASR_METHOD void divide_open_nodes(Level level, u32 depth) const {
    share_out(level.n_open, level.n_active, [&](const SomeLanes& team, u32 index) {
      const OpenNode& node = memory.open[index];
      if (node.bid != 0) return divide(team, index, depth);
      if (team.member() != 0) return;
      memory.branches[node.begin].open = kNowhere;
      memory.forks[index] = {0, 0, kNowhere, kNowhere};
    });
    if (threadIdx.x == 0) memory.n_opened = 0;
    __syncthreads();
  }

  PASR_METHOD void divide(const SomeLanes& team, u32 index, u32 depth) const {
    const u16 begin = memory.open[index].begin;
    Branch& branch = memory.branches[begin];
    const u32 n_rows = branch.n_rows, n_held = branch.n_held;
    const Rows rows = memory.rows_from(begin);
    const Division division =
        plan_division(team, job, rows, n_rows, n_held, branch.key, winning_cut(memory.open[index]));
    partition_rows(team, job, rows, n_rows, n_held, division, [&](u32 place, u32 new_place) {
      memory.new_places[begin + place] = begin + new_place;
    });
    __syncwarp(team.mask());
    if (team.member() != 0) return;
    const u32 held_left = division.held_by_left(n_held);
    const u16 right = begin + division.n_rows_left + held_left;
    if (grows_whole(job) && division.kept == Kept::kBoth) {
      job.splits[place_in_batch(job, memory.root, right)] = division.record(depth);
    }
    const Split split = division.split_for_queries();
    memory.forks[index] = {split.threshold, split.code, begin, right};
    memory.branches[right] = make_branch(right_key(branch.key), n_rows - division.n_rows_left,
                                         n_held - held_left, kNowhere);
    // The queries that are here still need the parent's number.
    branch = make_branch(left_key(branch.key), division.n_rows_left, held_left, index);
  }

  PASR_METHOD void move_rows() const {
    i32 rows[kPlacesPerThread], counts[kPlacesPerThread];
    float labels[kPlacesPerThread];
    const Rows carried{rows, counts, labels};
    const auto for_each_moving = [&](auto visit) {
#pragma unroll
      for (u32 turn = 0; turn < kPlacesPerThread; ++turn) {
        const u32 place = turn * kThreads + threadIdx.x;
        if (place < n_places() && memory.new_places[place] != place) visit(turn, place);
      }
    };
    for_each_moving([&](u32 turn, u32 place) { memory.rows_from(0).copy(place, carried, turn); });
    __syncthreads();
    for_each_moving([&](u32 turn, u32 place) {
      carried.copy(turn, memory.rows_from(0), memory.new_places[place]);
      memory.new_places[place] = place;
    });
  }

  PASR_METHOD void move_queries() const {
    const u32* queries = queries_of(job, memory.root);
    u32* reached = queries_of(job, memory.root, 1);
    for (u32 place = threadIdx.x; place < memory.root.n_queries; place += kThreads) {
      const u32 open = memory.branches[reached[place]].open;
      if (open == kNowhere) continue;
      const Fork fork = memory.forks[open];
      const bool left = Split{fork.threshold, fork.code}.sends_query_left(job, queries[place]);
      const u32 child = reached[place] = left ? fork.left : fork.right;
      // Many threads may write here, all the same value.
      static_cast<volatile u16&>(memory.branches[child].is_wanted) = true;
    }
  }

  PASR_METHOD void answer_queries() const {
    const Node& root = memory.root;
    const double* outcome = outcome_of(job, root.tree);
    for (u32 column = 0; column < n_leaf_columns(job); ++column) {
      for (u32 place = threadIdx.x; place < n_places(); place += kThreads) {
        Branch& leaf = memory.branches[place];
        if (!leaf.is_wanted) continue;
        const Members members(job, memory.rows_from(place), leaf.n_rows, leaf.n_held);
        leaf.leaf_value = small_leaf_value(job, outcome, members, column);
      }
      __syncthreads();
      for (u32 place = threadIdx.x; place < root.n_queries; place += kThreads) {
        const Branch& leaf = memory.branches[queries_of(job, root, 1)[place]];
        tell_query(job, root.tree, queries_of(job, root)[place], column, leaf.leaf_value);
      }
      __syncthreads();
    }
  }

  PASR_METHOD void hand_over_members() const {
    if (is_honest(job)) {
      for (u32 begin = threadIdx.x; begin < n_places(); begin += kThreads) {
        const u32 end = begin + memory.branches[begin].n_rows;
        for (u32 place = begin; place < end; ++place) memory.counts[place] = 0;
      }
      __syncthreads();
    }
    for (u32 place = threadIdx.x; place < n_places(); place += kThreads) {
      job.members[place_in_batch(job, memory.root, place)] = {memory.rows[place],
                                                              memory.counts[place]};
    }
  }
};

}  // namespace pasr
