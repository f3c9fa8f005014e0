// The search for many rows: exact, by branch and bound, with no sort.
//
// 1. Add the rows into buckets of consecutive ranks, and score the cuts between buckets.
// 2. Bound the score of any cut inside each bucket.
// 3. Search again, among their rows alone, the buckets whose bound reaches the best score.
//
// The bound. Let C = G_left - G H_left / H, so that a channel's score is (C H)^2 / (H_left
// H_right). Inside a bucket G_left can rise by at most the bucket's positive gradients and fall by
// at most its negative ones, which gives |C| <= reach. With t the smaller side's hessian, also |C|
// <= t ratio, where no row's |g| / h exceeds ratio. The score is therefore largest where t is
// smallest, but not below reach / ratio.
#pragma once

#include "all_pairs.hpp"

namespace pasr::PASR_PATH {

// One window's buckets.
class Buckets {
 public:
  // Steps 1 and 2.
  void fill(const NodeTotals& totals, float max_ratio, const Window& window, RankRange range,
            i32 candidate, BestCut& best) {
    window_ = window;
    range_ = range;
    candidate_ = candidate;
    const u32 span = static_cast<u32>(range.highest - range.lowest);
    const int wanted_bits = std::clamp(static_cast<int>(std::bit_width(window.size)) - 2,
                                       kFewestBucketsLog2, kMostBucketsLog2);
    shift_ = static_cast<u32>(std::max(0, static_cast<int>(std::bit_width(span)) - wanted_bits));
    n_buckets_ = ((span >> shift_) + kLanes) / kLanes * kLanes;
    if (sums_.size() < 4 * size_t{n_buckets_} * totals.n_channels) {
      sums_.resize(4 * size_t{n_buckets_} * totals.n_channels);
    }
    for (u32 channel = 0; channel < totals.n_channels; ++channel) {
      add_rows(channel);
      if (shift_ == 0) {
        scan<false>(totals, max_ratio, channel, best);
      } else {
        scan<true>(totals, max_ratio, channel, best);
      }
    }
  }

  // The next run of buckets, from `bucket` on, that could hold a cut scoring `score` or more.
  // Returns false if there is none. A run spans at most a quarter of the buckets, so that repeated
  // searches end even if nothing is ruled out.
  bool next_run(Floats score, u32& bucket, u32& end) const {
    if (shift_ == 0) return false;
    bucket = next_promising(score, bucket, n_buckets_);
    if (bucket == n_buckets_) return false;
    const u32 limit = std::min(n_buckets_, bucket + n_buckets_ / 4);
    for (u32 next = bucket; next < limit; next = next_promising(score, end, limit)) end = next + 1;
    return true;
  }

  RankRange ranks_of(u32 bucket, u32 end) const {
    return {range_.lowest + static_cast<i32>(bucket << shift_),
            range_.lowest + static_cast<i32>(end << shift_) - 1};
  }

  const i32* sums_below(u32 channel, u32 bucket) const {
    return sums_.data() + 4 * (size_t{channel} * n_buckets_ + bucket);
  }

  const Window& window() const { return window_; }
  i32 candidate() const { return candidate_; }

 private:
  static constexpr int kFewestBucketsLog2 = 4, kMostBucketsLog2 = 10;
  static constexpr u32 kMostBuckets = 1u << kMostBucketsLog2;
  static constexpr float kRoundingAllowance = 1.0001f;

  u32 next_promising(Floats score, u32 bucket, u32 limit) const {
    for (; bucket < limit; bucket += kLanes) {
      const u32 bits = to_bits(load(bounds_ + bucket) >= score);
      if (bits != 0) return std::min(limit, bucket + static_cast<u32>(std::countr_zero(bits)));
    }
    return limit;
  }

  void add_rows(u32 channel) {
    i32* sums = sums_.data() + 4 * size_t{channel} * n_buckets_;
    std::memset(sums, 0, n_buckets_ * sizeof(Quad));
    const i32 *ranks = window_.ranks, *quads = window_.channel(channel), lowest = range_.lowest;
    const u32 shift = shift_, size = window_.size;
#pragma GCC unroll 4
    for (size_t place = 0; place < size; ++place) {
      i32* sum = sums + 4 * size_t{static_cast<u32>(ranks[place] - lowest) >> shift};
      store(sum, load_as<Quad>(sum) + load_as<Quad>(quads + 4 * place));
    }
  }

  // Replaces each bucket's sums by the sums below it, and adds this channel's part to the scores
  // and bounds. The last channel offers the cuts.
  template <bool kBounded>
  void scan(const NodeTotals& node_totals, float max_ratio, u32 channel, BestCut& node_best) {
    const NodeTotals totals = node_totals;
    BestCut best = node_best;
    const float hessian = static_cast<float>(totals.hessian);
    const float imbalance = std::abs(static_cast<float>(totals.gradients[channel]));
    const float inverse_ratio = 1 / (max_ratio + imbalance / hessian);
    i32* sums = sums_.data() + 4 * size_t{channel} * n_buckets_;
    Quad running = load_as<Quad>(window_.sums_below + 4 * channel);
    for (u32 bucket = 0, n_buckets = n_buckets_; bucket < n_buckets; bucket += kLanes) {
      Quad own[kLanes], through[kLanes];
      for (u32 lane = 0; lane < kLanes; ++lane) {
        own[lane] = load_as<Quad>(sums + 4 * (bucket + lane));
        if constexpr (kBounded) store(sums + 4 * (bucket + lane), running);
        through[lane] = running += own[lane];
      }
      const Fields left = to_fields(through);
      Floats contrasts =
          totals.squared_contrast_of(channel, left.field[kGradient], left.field[kHessian]);
      if (channel > 0) contrasts += load(squared_contrasts_ + bucket);
      if (channel + 1 < totals.n_channels) {
        store(squared_contrasts_ + bucket, contrasts);
      } else {
        const Ints ends = (lane_numbers() + static_cast<i32>(bucket + 1)) << shift_;
        const Ints ranks = lane_min(range_.lowest + ends - 1, splat(range_.highest));
        best.offer(
            candidate_, ranks,
            totals.scores(contrasts, left.field[kHessian], totals.allows(left.field[kTally])));
      }
      if constexpr (kBounded) {
        const Fields inside = to_fields(own);
        // G_left ranges over its midpoint plus or minus half of the magnitudes.
        const Floats midpoint = to_floats(left.field[kGradient] - (inside.field[kGradient] >> 1));
        const Floats reach =
            lane_abs(midpoint) + 0.5f * to_floats(inside.field[kMagnitude]) + (imbalance + 1);
        const Ints fewest = lane_min(left.field[kHessian] - inside.field[kHessian],
                                     totals.hessian - left.field[kHessian]);
        const Floats smaller =
            lane_min(lane_max(to_floats(fewest + 1), reach * inverse_ratio), splat(0.5f * hessian));
        const Floats contrast = reach * (hessian * kRoundingAllowance);
        Floats bounds = contrast * contrast / (smaller * (hessian - smaller));
        if (channel > 0) bounds += load(bounds_ + bucket);
        const Ints tally_below = left.field[kTally] - inside.field[kTally];
        const Ints can_cut = (inside.field[kTally] > 1) & (left.field[kTally] > totals.min_tally) &
                             (tally_below < totals.tally - totals.min_tally);
        store(bounds_ + bucket, can_cut ? bounds : splat(-1.0f));
      }
    }
    node_best = best;
  }

  Window window_{};
  RankRange range_{};
  i32 candidate_ = 0;
  u32 shift_ = 0, n_buckets_ = 0;
  std::vector<i32> sums_;
  float squared_contrasts_[kMostBuckets] = {};
  float bounds_[kMostBuckets + kLanes] = {};
};

// Step 3, with the scratch space for one level of the recursion.
class Refiner {
 public:
  void refine(const NodeTotals& totals, float max_ratio, const Buckets& coarse, BestCut& best) {
    for (u32 bucket = 0, end = 0; coarse.next_run(best.score(), bucket, end); bucket = end) {
      RankRange range = coarse.ranks_of(bucket, end);
      const Window window = narrow(coarse, bucket, totals.n_channels, range);
      if (range.lowest == range.highest) continue;
      if (window.size <= kMostRowsForPairs) {
        search_all_pairs(totals, window, coarse.candidate(), best);
        continue;
      }
      fine_.fill(totals, max_ratio, window, range, coarse.candidate(), best);
      if (!deeper_) deeper_.reset(new Refiner);
      deeper_->refine(totals, max_ratio, fine_, best);
    }
  }

 private:
  static constexpr u32 kMostRowsForPairs = 24;

  // Copies out the rows in `range`, and shrinks `range` to their ranks.
  Window narrow(const Buckets& coarse, u32 first_bucket, u32 n_channels, RankRange& range) {
    const Window wide = coarse.window();
    if (places_.size() < wide.size + kPadding) places_.resize(wide.size + kPadding);
    i32* places = places_.data();
    u32 size = 0;
    for (u32 place = 0; place < wide.size; place += kLanes) {
      const Ints ranks = load(wide.ranks + place);
      const u32 bits = ~to_bits((ranks < range.lowest) | (ranks > range.highest)) &
                       bits_within(wide.size - place);
      store(places + size, set_lanes_first(lane_numbers() + static_cast<i32>(place), bits));
      size += count_bits(bits);
    }

    if (ranks_.size() < size + kPadding) ranks_.resize(size + kPadding);
    if (quads_.size() < 4 * size_t{size} * n_channels) quads_.resize(4 * size_t{size} * n_channels);
    RankRange found{kIntMax, 0};
    for (u32 index = 0; index < size; ++index) {
      const i32 rank = ranks_[index] = wide.ranks[places[index]];
      found = {std::min(found.lowest, rank), std::max(found.highest, rank)};
    }
    range = found;
    for (u32 channel = 0; channel < n_channels; ++channel) {
      const i32* from = wide.channel(channel);
      i32* to = quads_.data() + 4 * size_t{channel} * size;
      for (size_t index = 0; index < size; ++index) {
        store(to + 4 * index, load_as<Quad>(from + 4 * static_cast<size_t>(places[index])));
      }
      store(sums_below_ + 4 * channel, load_as<Quad>(coarse.sums_below(channel, first_bucket)));
    }
    return {ranks_.data(), quads_.data(), size, size, sums_below_};
  }

  std::vector<i32> places_, ranks_, quads_;
  i32 sums_below_[4 * kMaxClasses];
  Buckets fine_;
  std::unique_ptr<Refiner> deeper_;
};

}  // namespace pasr::PASR_PATH
