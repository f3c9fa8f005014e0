// Finds a node's split: draws its features, and hands each to the strategy that suits it.
#pragma once

#include "buckets.hpp"
#include "masked_sums.hpp"
#include "packed_pairs.hpp"

namespace pasr::PASR_PATH {

struct ChosenSplit {
  u32 feature;
  i32 rank;
  bool missing_goes_left;
  double threshold;  // only for random splits; otherwise it follows from the partition
};

// The ranks of a vector of rows, with missing values moved to the bottom if they go left.
inline Ints candidate_ranks(const RankedColumn& column, const i32* rows, bool missing_goes_left) {
  const Ints ranks = gather_ranks(column, rows);
  return missing_goes_left ? ranks & (ranks != column.missing_rank) : ranks;
}

class SplitSearch {
 public:
  SplitSearch(const RankedMatrix& matrix, const Procedure& procedure, size_t capacity)
      : matrix_(matrix),
        procedure_(procedure),
        features_(matrix.n_features()),
        tallies_(capacity),
        ranks_(kBatch * capacity),
        quads_(procedure.random_splits ? 0 : 4 * capacity * std::max(procedure.n_classes, 1u)),
        thresholds_(procedure.random_splits ? matrix.n_features() : 0) {}

  // Returns false if the node has to be a leaf.
  bool find(const NodeRows& node, const Gradients& gradients, i32 tally, Key key,
            ChosenSplit& chosen) {
    node_ = node;
    key_ = key;
    totals_ = {gradients.totals.data(), gradients.n_channels, gradients.total_hessian, tally,
               static_cast<i32>(procedure_.min_samples_leaf)};
    features_.restart(key);
    features_.draw_up_to(procedure_.max_features);
    Cut cut = search(gradients, 0);
    if (!cut.found() && !procedure_.ranger_rules && draw_until_one_varies()) {
      cut = search(gradients, features_.n_drawn() - 1);
    }
    if (!cut.found()) return false;
    const u32 draw = static_cast<u32>(cut.candidate) / 2;
    chosen = {features_[draw], cut.rank, (cut.candidate & 1) != 0,
              procedure_.random_splits ? thresholds_[draw] : 0};
    return true;
  }

  // For two rows, no leaf limit and best splits: every cut ties, so the first feature to vary wins.
  bool find_for_pair(const i32* rows, Key key, u32& feature) {
    const u32 limit = procedure_.ranger_rules ? procedure_.max_features : features_.n_features();
    features_.restart(key);
    for (u32 draw = 0; draw < limit; ++draw) {
      features_.draw_up_to(draw + 1);
      feature = features_[draw];
      n_visits_ += 2;
      const RankedColumn& column = matrix_.column(feature);
      if (column.rank(rows[0]) != column.rank(rows[1])) return true;
    }
    return false;
  }

  u64 n_visits() const { return n_visits_; }

 private:
  // Bucket searches are refined a batch at a time, once the batch has raised the score to beat.
  static constexpr u32 kBatch = 8;
  static constexpr u32 kMostPackedRows = 48;
  static constexpr u32 kMostRowsForPairs = 24;
  static constexpr size_t kCachedColumnBytes = 1 << 19;
  static constexpr u32 kPrefetchAhead = 64;
  static constexpr i32 kMostMaskedThresholds = 3;

  // scikit-learn keeps drawing only while every feature drawn is constant in the node.
  bool draw_until_one_varies() {
    for (u32 draw = 0; draw < features_.n_features(); ++draw) {
      features_.draw_up_to(draw + 1);
      const RankRange range = gather(matrix_.column(features_[draw]), false, ranks_.data());
      if (range.lowest != range.highest) return draw >= procedure_.max_features;
    }
    return false;
  }

  // Searches the features drawn from `first_draw` on.
  Cut search(const Gradients& gradients, u32 first_draw) {
    n_visits_ += u64{node_.size} * (features_.n_drawn() - first_draw);
    if (procedure_.random_splits) return search_at_random(gradients, first_draw);
    const bool packs = procedure_.strategy == SearchStrategy::kFastest && totals_.min_tally == 1 &&
                       totals_.n_channels == 1 && totals_.hessian < (1 << kPackedHessianBits);
    if (packs && node_.size <= kMostPackedRows) {
      return search_packed<4>(gradients, first_draw);
    }
    return search_in_general(gradients, first_draw);
  }

  // For nodes of up to `kRows` rows, a multiple of four.
  template <u32 kRows>
  Cut search_packed(const Gradients& gradients, u32 first_draw) {
    if constexpr (kRows < kMostPackedRows) {
      constexpr u32 kMoreRows = kRows + (kRows < 16 ? 4 : kLanes);
      if (node_.size > kRows) return search_packed<kMoreRows>(gradients, first_draw);
    }
    PackedRows<kRows> packed(gradients);
    const NodeTotals totals = totals_;
    const i32* rows = node_.rows;
    BestCut best;
    for (u32 draw = first_draw, end = features_.n_drawn(); draw < end; ++draw) {
      const RankedColumn& column = matrix_.column(features_[draw]);
      packed.gather(column, rows);
      if (kRows > 2 * kLanes && column.missing_rank == 3 && !column.has_missing) {
        packed.search_two_values(totals, static_cast<i32>(2 * draw), best);
        continue;
      }
      packed.search(totals, static_cast<i32>(2 * draw), best);
      if (column.has_missing) [[unlikely]] {
        packed.send_missing_left(column);
        packed.search(totals, static_cast<i32>(2 * draw + 1), best);
      }
    }
    return best.result();
  }

  Cut search_in_general(const Gradients& gradients, u32 first_draw) {
    const i32* tallies = fill_tallies();
    fill_quads(gradients);
    BestCut best;
    u32 n_waiting = 0;
    for (u32 draw = first_draw; draw < features_.n_drawn(); ++draw) {
      const RankedColumn& column = matrix_.column(features_[draw]);
      for (u32 side = 0; side < 2; ++side) {
        const i32 candidate = static_cast<i32>(2 * draw + side);
        i32* ranks = ranks_.data() + n_waiting * gradients.stride;
        const RankRange range = gather(column, side, ranks);
        if (range.lowest == range.highest) break;
        const Window window{ranks, quads_.data(), gradients.stride, node_.size, kNothingBelow};
        switch (strategy_for(range)) {
          case SearchStrategy::kMaskedSums:
            search_masked_sums(totals_, gradients, tallies, ranks, node_.size, range.lowest,
                               range.highest, candidate, best);
            break;
          case SearchStrategy::kAllPairs:
            search_all_pairs(totals_, window, candidate, best);
            break;
          default:
            waiting_[n_waiting++].fill(totals_, gradients.max_ratio, window, range, candidate,
                                       best);
            if (n_waiting == kBatch) refine(gradients, n_waiting, best);
        }
        if (range.highest != column.missing_rank) break;
      }
    }
    refine(gradients, n_waiting, best);
    return best.result();
  }

  SearchStrategy strategy_for(RankRange range) const {
    if (procedure_.strategy != SearchStrategy::kFastest) return procedure_.strategy;
    if (range.highest - range.lowest <= kMostMaskedThresholds) return SearchStrategy::kMaskedSums;
    return node_.size <= kMostRowsForPairs ? SearchStrategy::kAllPairs : SearchStrategy::kBuckets;
  }

  void refine(const Gradients& gradients, u32& n_waiting, BestCut& best) {
    for (u32 index = 0; index < n_waiting; ++index) {
      refiner_.refine(totals_, gradients.max_ratio, waiting_[index], best);
    }
    n_waiting = 0;
  }

  // One threshold for each feature, uniform between the node's extremes, as in extra trees.
  Cut search_at_random(const Gradients& gradients, u32 first_draw) {
    const i32* tallies = fill_tallies();
    i32* ranks = ranks_.data();
    BestCut best;
    for (u32 draw = first_draw; draw < features_.n_drawn(); ++draw) {
      const RankedColumn& column = matrix_.column(features_[draw]);
      RankRange range = gather(column, false, ranks);
      if (range.lowest == range.highest) continue;
      const u64 bits = threshold_bits(key_, draw);
      bool missing_goes_left = false;
      if (range.highest == column.missing_rank) {
        range.highest = gather(column, true, ranks).highest;
        missing_goes_left = bits & 1;
        if (!missing_goes_left) gather(column, false, ranks);
      }
      const double* values = column.values.data();
      const double low = values[range.lowest], high = values[range.highest];
      const double share = uniform_real(bits), point = (1 - share) * low + share * high;
      const double threshold = thresholds_[draw] = point > low && point < high ? point : low;
      const i32 rank = static_cast<i32>(
          std::upper_bound(values + range.lowest, values + range.highest + 1, threshold) - values);
      search_masked_sums(totals_, gradients, tallies, ranks, node_.size, rank - 1, rank,
                         static_cast<i32>(2 * draw + missing_goes_left), best);
    }
    return best.result();
  }

  RankRange gather(const RankedColumn& column, bool missing_goes_left, i32* ranks) const {
    const i32* rows = node_.rows;
    const u32 last = (node_.size - 1) / kLanes * kLanes;
    const Ints tail = candidate_ranks(column, rows + last, missing_goes_left);
    Ints lowest = lanes_within(node_.size - last) ? tail : splat(tail[0]), highest = lowest;
    store(ranks + last, lowest);
    // In a long column, a node with a small share of the rows has a cache line for each.
    const size_t column_bytes = size_t{matrix_.n_rows()} << column.width_shift;
    const bool misses_cache =
        column_bytes > kCachedColumnBytes && column_bytes > 16 * size_t{node_.size};
    for (u32 place = 0; place < last; place += kLanes) {
      if (misses_cache && place + kPrefetchAhead < last) {
        for (u32 lane = 0; lane < kLanes; ++lane)
          column.prefetch(rows[place + kPrefetchAhead + lane]);
      }
      const Ints some = candidate_ranks(column, rows + place, missing_goes_left);
      lowest = lane_min(lowest, some);
      highest = lane_max(highest, some);
      store(ranks + place, some);
    }
    return {min_across(lowest), max_across(highest)};
  }

  Ints tallies_at(u32 place) const {
    return (procedure_.ranger_rules ? load(node_.counts + place) : splat(1)) &
           lanes_within(node_.size - place);
  }

  // Null if there is no leaf limit.
  const i32* fill_tallies() {
    if (totals_.min_tally == 1) return nullptr;
    for (u32 place = 0; place < node_.size; place += kLanes) {
      store(tallies_.data() + place, tallies_at(place));
    }
    return tallies_.data();
  }

  void fill_quads(const Gradients& gradients) {
    for (u32 channel = 0; channel < gradients.n_channels; ++channel) {
      const i32 *values = gradients.channel(channel), *hessians = gradients.hessians.data();
      i32* quads = quads_.data() + 4 * channel * gradients.stride;
      for (u32 place = 0, size = node_.size; place < size; place += kLanes) {
        const Ints gradient = load(values + place);
        store_quads(quads + 4 * size_t{place},
                    {{gradient, lane_abs(gradient), load(hessians + place), tallies_at(place)}});
      }
    }
  }

  static constexpr i32 kNothingBelow[4 * kMaxClasses] = {};

  const RankedMatrix& matrix_;
  const Procedure& procedure_;
  FeatureDraw features_;
  NodeRows node_{};
  NodeTotals totals_{};
  Key key_ = 0;
  u64 n_visits_ = 0;

  std::vector<i32> tallies_, ranks_, quads_;
  std::vector<double> thresholds_;
  Buckets waiting_[kBatch];
  Refiner refiner_;
};

}  // namespace pasr::PASR_PATH
