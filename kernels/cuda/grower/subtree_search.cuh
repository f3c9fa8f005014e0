// Finds the best cut of every open node of a subtree's level.
//
// A round takes as many draws as there is room for. A thread then takes one row and one draw, and
// tries that row's rank as the cut against all the rows of its node, so nothing is sorted.
#pragma once

#include "split_rules.cuh"
#include "subtree_memory.cuh"

namespace pasr {

// A bid packs a cut so that the largest wins by the tie rule of common/split_score.hpp: the score,
// a priority that falls with the candidate's number in its round, and the rank reversed. The
// winner of earlier rounds has the top priority. No bid is 0.
constexpr u32 kRankBits = 25, kRankMask = (1u << kRankBits) - 1;
constexpr u32 kTopPriority = 255, kScoreShift = kRankBits + 8;
constexpr u32 kMostDrawsPerRound = 64;
constexpr u32 kNoFeature = ~0u, kNoCandidate = ~0u;

PASR_DEVICE u64 make_bid(i32 score, u32 candidate_in_round, i32 rank) {
  const u64 priority = kTopPriority - 1 - candidate_in_round;
  return static_cast<u64>(score) << kScoreShift | priority << kRankBits | (kRankMask - rank);
}

PASR_DEVICE Cut winning_cut(const OpenNode& node) {
  return {static_cast<i32>(node.bid >> kScoreShift), static_cast<i32>(node.candidate),
          static_cast<i32>(~node.bid & kRankMask)};
}

struct SearchRound {
  const Job& job;
  SubtreeMemory& memory;
  Level level;
  u32 first_draw, n_draws;
  bool is_extra;  // then the draw is each node's own, and is in its `candidate`

  PASR_METHOD void run() const {
    draw_features();
    __syncthreads();
    gather_ranks();
    __syncthreads();
    job.random_splits ? try_random_cuts() : try_all_cuts();
    __syncthreads();
    if (threadIdx.x < level.n_open) settle(memory.open[threadIdx.x]);
  }

 private:
  PASR_METHOD u32 first_draw_of(const OpenNode& node) const {
    return is_extra ? node.candidate / 2 : first_draw;
  }

  PASR_METHOD void draw_features() const {
    for (u32 item = threadIdx.x; item < level.n_open * n_draws; item += kThreads) {
      const OpenNode& node = memory.open[item / n_draws];
      const bool sits_out = is_extra && (node.bid != 0 || node.candidate == kNoCandidate);
      memory.gathered.features[item] = sits_out
                                           ? kNoFeature
                                           : drawn_feature(job, memory.branches[node.begin].key,
                                                           first_draw_of(node) + item % n_draws);
    }
  }

  // Calls visit(item, open node, draw in the round, feature) for each active row and draw.
  template <typename Visit>
  PASR_METHOD void for_each_row_and_draw(Visit visit) const {
    for (u32 item = threadIdx.x; item < level.n_active * n_draws; item += kThreads) {
      const u32 owner = memory.owners[item / n_draws], draw = item % n_draws;
      const u32 feature = memory.gathered.features[owner * n_draws + draw];
      if (feature != kNoFeature) visit(item, owner, draw, feature);
    }
  }

  PASR_METHOD void gather_ranks() const {
    for_each_row_and_draw([&](u32 item, u32 owner, u32, u32 feature) {
      const OpenNode& node = memory.open[owner];
      const i32 row = memory.rows[node.begin + item / n_draws - node.first_active];
      memory.gathered.ranks[item] = column_of(job, feature).rank(row);
    });
  }

  PASR_METHOD void try_all_cuts() const {
    for_each_row_and_draw([&](u32 item, u32 owner, u32 draw, u32 feature) {
      const i32 rank = memory.gathered.ranks[item];
      try_cut(owner, draw, rank, 0);
      if (!job.has_missing) return;
      const Column column = column_of(job, feature);
      if (column.has_missing) try_cut(owner, draw, rank, column.missing_rank);
    });
  }

  PASR_METHOD void try_random_cuts() const {
    for (u32 item = threadIdx.x; item < level.n_open * n_draws; item += kThreads) {
      if (memory.gathered.features[item] == kNoFeature) continue;
      const u32 owner = item / n_draws, draw = item % n_draws;
      const OpenNode& node = memory.open[owner];
      const Branch& branch = memory.branches[node.begin];
      const Column column = column_of(job, memory.gathered.features[item]);
      const Extent extent = find_extent(OneThread{}, column, branch.n_rows,
                                        [&](u32 place) { return rank_at(node, place, draw); });
      if (!extent.varies()) continue;
      const Cut cut = random_cut(column, extent, branch.key, first_draw_of(node) + draw);
      try_cut(owner, draw, cut.rank, cut.candidate & 1 ? column.missing_rank : 0);
    }
  }

  PASR_METHOD i32 rank_at(const OpenNode& node, u32 place, u32 draw) const {
    return memory.gathered.ranks[(node.first_active + place) * n_draws + draw];
  }

  // Rows at or below `rank` go left, and so do those at `also_left`, which is 0 or the missing
  // rank.
  PASR_METHOD void try_cut(u32 owner, u32 draw, i32 rank, i32 also_left) const {
    OpenNode& node = memory.open[owner];
    const u32 n_rows = memory.branches[node.begin].n_rows;
    const auto left_mask = [&](u32 place) {
      const i32 own = rank_at(node, place, draw);
      return -static_cast<i32>((own <= rank) | (own == also_left));
    };
    i32 gradient = 0, hessian = 0, n_left = 0;
    for (u32 place = 0; place < n_rows; ++place) {
      const Term term = memory.terms[node.first_active + place];
      const i32 mask = left_mask(place);
      gradient += term.gradient & mask;
      hessian += term.hessian & mask;
      n_left -= mask;
    }
    if (!leaves_enough(job, tally_of(job, n_left, hessian), tally_of(job, n_rows, node.hessian))) {
      return;
    }
    float contrasts = channel_contrast(gradient, node.total_gradient, hessian, node.hessian);
    if (memory.second_classes[owner] != 0) {
      const Rows rows = memory.rows_from(node.begin);
      for (float label = memory.second_classes[owner]; label != kAboveAllLabels;) {
        const Channel channel = class_channel(OneThread{}, rows, n_rows, node.hessian, label);
        gradient = fold(OneThread{}, n_rows, 0, [&](u32 place) {
          return class_gradient(channel, rows.labels[place], rows.counts[place]) & left_mask(place);
        });
        contrasts += channel_contrast(gradient, channel.total, hessian, node.hessian);
      }
    }
    const u64 bid =
        make_bid(score_bits(contrasts, hessian, node.hessian), 2 * draw + (also_left != 0), rank);
    if (bid > peek(node.bid)) atomicMax(&node.bid, bid);
  }

  PASR_METHOD void settle(OpenNode& node) const {
    const u32 priority = node.bid >> kRankBits & kTopPriority;
    if (node.bid == 0 || priority == kTopPriority) return;
    node.candidate = 2 * first_draw_of(node) + (kTopPriority - 1 - priority);
    node.bid |= u64{kTopPriority} << kRankBits;
  }
};

// If every feature drawn is constant in the node, the first candidate of the first later draw that
// is not. A warp calls this, and each lane looks at a draw.
PASR_DEVICE u32 extra_candidate(const Job& job, const Branch& branch, const i32* rows) {
  for (u32 first = 0; first < job.n_features; first += kLanes) {
    bool varies = false;
    if (first + lane() < job.n_features) {
      const Column column = column_of(job, drawn_feature(job, branch.key, first + lane()));
      const i32 first_rank = column.rank(rows[0]);
      for (u32 place = 1; place < branch.n_rows && !varies; ++place) {
        varies = column.rank(rows[place]) != first_rank;
      }
    }
    if (const u32 lanes = __ballot_sync(kAllLanes, varies)) {
      const u32 draw = first + __ffs(lanes) - 1;
      return draw < job.max_features ? kNoCandidate : 2 * draw;
    }
  }
  return kNoCandidate;
}

// Afterwards an open node's bid is 0 only if it has to be a leaf.
PASR_DEVICE void search_level(const Job& job, SubtreeMemory& memory, Level level) {
  const u32 room = min(kMostGathered / level.n_active, kMostDrawsPerRound);
  const u32 step = divide_up(job.max_features, divide_up(job.max_features, room));
  SearchRound round{job, memory, level, 0, 0, false};
  for (;;) {
    round.n_draws = round.is_extra ? 1 : min(step, job.max_features - round.first_draw);
    round.run();
    round.first_draw += step;
    if (round.first_draw < job.max_features) continue;

    const bool may_draw_more =
        !round.is_extra && !job.ranger_rules && job.max_features < job.n_features;
    const bool failed = threadIdx.x < level.n_open && memory.open[threadIdx.x].bid == 0;
    if (!__syncthreads_or(may_draw_more && failed)) return;
    bool draws_more = false;
    for (u32 index = warp(); index < level.n_open; index += kWarps) {
      OpenNode& node = memory.open[index];
      if (node.bid != 0) continue;
      const u32 candidate =
          extra_candidate(job, memory.branches[node.begin], memory.rows + node.begin);
      if (lane() == 0) node.candidate = candidate;
      draws_more |= candidate != kNoCandidate;
    }
    if (!__syncthreads_or(draws_more)) return;
    round.is_extra = true;
  }
}

}  // namespace pasr
