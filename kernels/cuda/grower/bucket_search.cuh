// A block finds one candidate's best cut in a large node: exact, by branch and bound, with no sort.
//
// A window is a range of ranks that may hold the best cut; at first there is one, of every rank.
// 1. One pass over the rows adds them into buckets that divide all the windows.
// 2. The cut after each bucket is scored, and the score of any cut inside it is bounded.
// 3. The buckets whose bound reaches the best score so far are the next pass's windows.
//
// Sums are kept in slots. Each window has slots for the rows between it and the window before, and
// then slots for its buckets. Where many rows share few buckets, a bucket has several slots, which
// different lanes add to.
#pragma once

#include "features.cuh"
#include "split_rules.cuh"

namespace pasr {

constexpr u32 kMostBucketBits = 10;
// A window is divided at least this many times, as a power of two, so that the search ends.
constexpr u32 kLeastDivisionBits = 3;
constexpr u32 kMostBuckets = 1 << kMostBucketBits,
              kMostWindows = kMostBuckets >> kLeastDivisionBits;
constexpr u32 kMostSlots = kMostBuckets + kMostWindows;

struct Sums {
  i32 hessian, n_rows;
  i32 rises, falls;  // the positive gradients, and the size of the negative ones
};

PASR_DEVICE Sums merged(Sums a, Sums b) {
  return {a.hessian + b.hessian, a.n_rows + b.n_rows, a.rises + b.rises, a.falls + b.falls};
}

struct BucketMemory {
  Exchange exchange;
  i32 hessians[kMostSlots], n_rows[kMostSlots], rises[kMostSlots], falls[kMostSlots];
  float squared_contrasts[kMostBuckets], bounds[kMostBuckets];  // totals over the channels
  i32 lowest_ranks[2][kMostWindows];                            // of this pass's and the next's
  i32 first_postponed;  // where to start again, if a pass found more windows than it could keep

  PASR_METHOD Sums slot(u32 at) const { return {hessians[at], n_rows[at], rises[at], falls[at]}; }

  PASR_METHOD void set_slot(u32 at, Sums sums) {
    hessians[at] = sums.hessian, n_rows[at] = sums.n_rows;
    rises[at] = sums.rises, falls[at] = sums.falls;
  }
};

// One pass's windows, which all span 2^width_bits ranks.
struct Windows {
  u32 list;  // in `lowest_ranks`
  u32 count, width_bits;
  u32 shift;        // a bucket spans 2^shift ranks
  u32 spread_bits;  // and has 2^spread_bits slots
  u32 gap_slots;

  PASR_METHOD Windows(u32 list, u32 count, u32 width_bits, u32 bucket_bits)
      : list(list), count(count), width_bits(width_bits) {
    const u32 count_bits = bit_width(count - 1), slot_bits = bucket_bits - count_bits;
    shift = width_bits - min(width_bits, slot_bits);
    spread_bits = min(slot_bits - division_bits(), 5u);
    gap_slots = min(kMostWindows >> count_bits, kLanes);
  }

  PASR_METHOD u32 division_bits() const { return width_bits - shift; }
  PASR_METHOD u32 n_buckets() const { return count << division_bits(); }
  PASR_METHOD u32 slots_each() const { return gap_slots + (1 << (division_bits() + spread_bits)); }
  PASR_METHOD u32 n_slots() const { return count * slots_each(); }

  PASR_METHOD u32 first_slot(u32 bucket) const {
    return ((bucket >> division_bits()) + 1) * gap_slots + (bucket << spread_bits);
  }

  PASR_METHOD i32 lowest_rank(const BucketMemory& memory, u32 bucket) const {
    const u32 within = bucket & ((1 << division_bits()) - 1);
    return memory.lowest_ranks[list][bucket >> division_bits()] + (within << shift);
  }

  // kMostSlots for a rank above all the windows.
  PASR_METHOD u32 slot_of(const BucketMemory& memory, i32 rank) const {
    const i32 width = 1 << width_bits;
    u32 window = 0;
    for (u32 step = 1 << bit_width(count - 1) >> 1; step > 0; step /= 2) {
      const u32 next = min(window + step, count - 1);
      window = rank >= memory.lowest_ranks[list][next - 1] + width ? next : window;
    }
    const i32 offset = rank - memory.lowest_ranks[list][window];
    const u32 in_gap = lane() & (gap_slots - 1);
    const u32 in_bucket = gap_slots + (static_cast<u32>(offset) >> shift << spread_bits) +
                          (lane() & ((1 << spread_bits) - 1));
    return offset < width ? window * slots_each() + (offset < 0 ? in_gap : in_bucket) : kMostSlots;
  }
};

// No cut inside a bucket scores more than this in the channel.
//
// With C = G_left - G H_left / H, the score is (C H)^2 / (H_left H_right). Inside the bucket C
// stays within `reach` of zero. With t the smaller side's hessian, also |C| <= t ratio. So the
// score is largest where t is smallest, but not below reach / ratio.
PASR_DEVICE float bound_inside(const Channel& channel, i32 total_hessian, Sums below,
                               Sums through) {
  constexpr float kSumsRounding = 2e-6f, kScoreRounding = 1.0001f;
  const float hessian = total_hessian, total = channel.total, drift = total / hessian;
  const float at_start = static_cast<float>(below.rises - below.falls) - drift * below.hessian;
  const float rises = through.rises - below.rises, falls = through.falls - below.falls;
  const float reach = fmaxf(fabsf(at_start + rises), fabsf(at_start - falls)) +
                      fabsf(drift) * (through.hessian - below.hessian) +
                      kSumsRounding * (fabsf(at_start) + rises + falls + 2 * fabsf(total));
  const float fewest = min(below.hessian, total_hessian - through.hessian) + 1;
  const float smaller =
      fminf(fmaxf(fewest, reach / (channel.max_ratio + fabsf(drift))), 0.5f * hessian);
  const float contrast = reach * (hessian * kScoreRounding);
  return contrast * contrast / (smaller * (hessian - smaller));
}

struct BestScore {
  i32 bits;
};

PASR_DEVICE BestScore merged(BestScore a, BestScore b) { return {max(a.bits, b.bits)}; }

struct BucketSearch {
  const Job& job;
  BucketMemory& memory;
  const Node& node;
  Search& search;
  const Channel* channels;
  Cut best;  // of the cuts that this thread has scored

  // Scores the cuts of `candidate` at ranks from `lowest` to at least `highest`, or shows that they
  // lose.
  PASR_METHOD void run(const Column& column, i32 candidate, i32 lowest, i32 highest) {
    const u32 bucket_bits = min(max(bit_width(node.n_rows) - 2, 8u), job.most_bucket_bits);
    while (lowest <= highest) {
      if (threadIdx.x == 0) {
        memory.lowest_ranks[0][0] = lowest;
        memory.first_postponed = kHighestRank;
      }
      Windows windows(0, 1, bit_width(highest - lowest), bucket_bits);
      for (;;) {
        for (u32 channel = 0; channel < search.n_channels; ++channel) {
          add_rows(windows, column, candidate & 1, channels[channel]);
          accumulate(windows.n_slots());
          score_buckets(windows, candidate, channel);
        }
        const i32 to_beat = share_best_score();
        if (windows.shift == 0) break;
        const u32 count = keep_promising(windows, to_beat, 1 << (bucket_bits - kLeastDivisionBits));
        if (count == 0) break;
        windows = Windows(1 - windows.list, count, windows.shift, bucket_bits);
      }
      lowest = memory.first_postponed;
      __syncthreads();
    }
  }

 private:
  PASR_METHOD void add_rows(const Windows& windows, const Column& column, bool missing_goes_left,
                            const Channel channel) {
    for (u32 slot = threadIdx.x; slot < windows.n_slots(); slot += kThreads) {
      memory.set_slot(slot, {});
    }
    __syncthreads();
    const Rows rows = rows_of(job, node);
    for (u32 place = threadIdx.x, size = node.n_rows; place < size; place += kThreads) {
      const i32 rank = column.candidate_rank(rows.rows[place], missing_goes_left);
      const u32 slot = windows.slot_of(memory, rank);
      if (slot == kMostSlots) continue;
      const i32 count = rows.counts[place];
      const i32 gradient = gradient_of(job, channel, rows.labels[place], count);
      atomicAdd(&memory.hessians[slot], count);
      atomicAdd(&memory.n_rows[slot], 1);
      atomicAdd(&(gradient < 0 ? memory.falls : memory.rises)[slot], abs(gradient));
    }
    __syncthreads();
  }

  // Adds to each slot all those before it.
  PASR_METHOD void accumulate(u32 n_slots) {
    const u32 each = divide_up(n_slots, kThreads);
    const u32 first = threadIdx.x * each, end = min(first + each, n_slots);
    Sums sums{};
    for (u32 slot = first; slot < end; ++slot) sums = merged(sums, memory.slot(slot));
    sums = WholeBlock{memory.exchange}.total_before(sums);
    for (u32 slot = first; slot < end; ++slot) {
      memory.set_slot(slot, sums = merged(sums, memory.slot(slot)));
    }
    __syncthreads();
  }

  // Adds a channel's part to the scores and bounds. The last channel offers the cuts.
  PASR_METHOD void score_buckets(const Windows& windows, i32 candidate, u32 index) {
    const Channel channel = channels[index];
    const i32 hessian = search.hessian, tally = tally_of(job, node.n_rows, hessian);
    const i32 fewest = job.min_samples_leaf;
    const bool is_last = index + 1 == search.n_channels;
    for (u32 bucket = threadIdx.x; bucket < windows.n_buckets(); bucket += kThreads) {
      const u32 before = windows.first_slot(bucket) - 1;
      const Sums below = memory.slot(before);
      const Sums left = memory.slot(before + (1 << windows.spread_bits));
      float contrasts =
          channel_contrast(left.rises - left.falls, channel.total, left.hessian, hessian);
      float bound = bound_inside(channel, hessian, below, left);
      if (index > 0) contrasts += memory.squared_contrasts[bucket], bound += memory.bounds[bucket];
      const i32 left_tally = tally_of(job, left.n_rows, left.hessian);
      const bool can_cut_inside = (left.n_rows - below.n_rows > 1) & (left_tally > fewest) &
                                  (tally_of(job, below.n_rows, below.hessian) < tally - fewest);
      memory.squared_contrasts[bucket] = contrasts;
      memory.bounds[bucket] = can_cut_inside ? bound : -1.0f;
      if (is_last && leaves_enough(job, left_tally, tally)) {
        const i32 rank = windows.lowest_rank(memory, bucket) + (1 << windows.shift) - 1;
        best = merged(best, Cut{score_bits(contrasts, left.hessian, hessian), candidate, rank});
      }
    }
    __syncthreads();
  }

  // The node's other searchers may have raised the score to beat. That saves work, and cannot
  // change the winner.
  PASR_METHOD i32 share_best_score() {
    const BestScore own{max(best.score, peek(search.best_score))};
    const i32 score = WholeBlock{memory.exchange}.total(own).bits;
    if (threadIdx.x == 0) atomicMax(&search.best_score, score);
    return score;
  }

  PASR_METHOD u32 keep_promising(const Windows& windows, i32 to_beat, u32 most) {
    const auto promises = [&](u32 bucket) {
      return memory.bounds[bucket] >= __int_as_float(to_beat);
    };
    const u32 count = number_chosen(WholeBlock{memory.exchange}, windows.n_buckets(), promises,
                                    [&](u32 bucket, bool kept, u32 place) {
                                      if (!kept || place > most) return;
                                      const i32 rank = windows.lowest_rank(memory, bucket);
                                      (place < most ? memory.lowest_ranks[1 - windows.list][place]
                                                    : memory.first_postponed) = rank;
                                    });
    __syncthreads();
    return min(count, most);
  }
};

}  // namespace pasr
