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

// Moves missing values to the bottom if they go left.
inline Ints candidate_ranks(const RankedColumn& column, Ints ranks, bool missing_goes_left) {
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
        thresholds_(procedure.random_splits ? matrix.n_features() : 0),
        by_row_(make_row_search(matrix, procedure)),
        row_ranks_(by_row_ ? std::min(kRowBatch, procedure.max_features) * capacity : 0) {
    // Only the vector rules' hessians are counts.
    if (by_row_ && !make_scalar_rule(procedure)) most_sorted_ = RowSearch::kMostSorted;
    // Without wider vectors, sorting a few rows pays only by missing the cache less.
    prefers_pairs_ = by_row_ && by_row_->n_lanes() == kLanes &&
                     size_t{matrix.n_rows()} << matrix.row_shift() <= kCachedColumnBytes;
  }

  // Returns false if the node has to be a leaf.
  bool find(const NodeRows& node, const Gradients& gradients, i32 tally, Key key,
            ChosenSplit& chosen) {
    node_ = node;
    key_ = key;
    reads_by_row_ = false;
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
    reads_by_row_ = by_row_ != nullptr;
    features_.restart(key);
    for (u32 draw = 0; draw < limit; ++draw) {
      features_.draw_up_to(draw + 1);
      feature = features_[draw];
      n_visits_ += 2;
      const RankedColumn& column = matrix_.column(feature);
      if (cached(column).rank(rows[0]) != cached(column).rank(rows[1])) return true;
    }
    return false;
  }

  // The copy of a column's ranks that the last search left in the cache.
  const RankView& cached(const RankedColumn& column) const {
    return reads_by_row_ ? column.by_row : column;
  }

  u64 n_visits() const { return n_visits_; }

 private:
  // Bucket searches are refined a batch at a time, once the batch has raised the score to beat.
  static constexpr u32 kBatch = 8;
  static constexpr u32 kRowBatch = 16;  // features that are gathered in one pass over the rows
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
                       totals_.n_channels == 1 && totals_.hessian < (1 << kPackedHessianBits) &&
                       node_.size <= kMostPackedRows;
    if (!(packs && prefers_pairs_) && can_sort()) {
      reads_by_row_ = true;
      return by_row_->search(node_, gradients, features_.drawn(), first_draw);
    }
    if (packs) return search_packed<4>(gradients, first_draw);
    return search_in_general(gradients, first_draw);
  }

  bool can_sort() const {
    const i32 most_hessian = totals_.hessian - static_cast<i32>(node_.size - 1);
    return node_.size <= most_sorted_ && totals_.n_channels == 1 &&
           most_hessian <= most_sorted_hessian_;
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
      // The next batch of features will overwrite the ranks that waiting searches point to.
      if ((draw - first_draw) % kRowBatch == 0) refine(gradients, n_waiting, best);
      for (u32 side = 0; side < 2; ++side) {
        const i32 candidate = static_cast<i32>(2 * draw + side);
        i32* ranks = ranks_.data() + n_waiting * gradients.stride;
        const RankRange range =
            side ? gather(column, true, ranks) : gather_draw(draw, first_draw, ranks);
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
    if (first_draw == 0 && can_search_rows_at_random()) return search_rows_at_random(gradients);
    const i32* tallies = fill_tallies();
    BestCut best;
    for (u32 draw = first_draw; draw < features_.n_drawn(); ++draw) {
      const RankedColumn& column = matrix_.column(features_[draw]);
      i32* ranks = ranks_.data();
      RankRange range = gather_draw(draw, first_draw, ranks);
      if (range.lowest == range.highest) continue;
      bool missing_goes_left = false;
      if (range.highest == column.missing_rank) {
        range.highest = gather(column, true, ranks).highest;
        missing_goes_left = threshold_bits(key_, draw) & 1;
        if (!missing_goes_left) gather(column, false, ranks);
      }
      const i32 rank = draw_threshold(draw, range);
      search_masked_sums(totals_, gradients, tallies, ranks, node_.size, rank, rank + 1,
                         static_cast<i32>(2 * draw + missing_goes_left), best);
    }
    return best.result();
  }

  bool can_search_rows_at_random() const {
    if (!by_row_ || totals_.n_channels > 1 || totals_.min_tally > 1) return false;
    const auto has_missing = [&](u32 feature) { return matrix_.column(feature).has_missing; };
    return (by_row_->n_lanes() > kLanes || is_sparse()) &&
           features_.n_drawn() <= RowSearch::kMostAtRandom &&
           std::ranges::none_of(features_.drawn(), has_missing);
  }

  Cut search_rows_at_random(const Gradients& gradients) {
    RankRange ranges[RowSearch::kMostAtRandom];
    i32 ranks[RowSearch::kMostAtRandom];
    by_row_->find_ranges(node_, features_.drawn(), ranges);
    for (u32 draw = 0; draw < features_.n_drawn(); ++draw) {
      ranks[draw] = draw_threshold(draw, ranges[draw]);
    }
    reads_by_row_ = is_sparse();
    return by_row_->try_ranks(node_, gradients, features_.drawn(), ranks);
  }

  // Notes the draw's threshold, and returns the highest rank that it sends left.
  i32 draw_threshold(u32 draw, RankRange range) {
    const double* values = matrix_.column(features_[draw]).values.data();
    const double low = values[range.lowest], high = values[range.highest];
    const double share = uniform_real(threshold_bits(key_, draw));
    const double point = (1 - share) * low + share * high;
    const double threshold = thresholds_[draw] = point > low && point < high ? point : low;
    const double* above =
        std::upper_bound(values + range.lowest, values + range.highest + 1, threshold);
    return static_cast<i32>(above - values) - 1;
  }

  // Whether the node has so small a share of X's rows that few of them share a cache line.
  bool is_sparse() const { return node_.size <= matrix_.n_rows() / 8; }

  // A draw's ranks, with missing values on top. Draws must be taken in order. The ranks are written
  // at `ranks`, unless they were gathered by row, in which case `ranks` is pointed at them.
  RankRange gather_draw(u32 draw, u32 first_draw, i32*& ranks) {
    reads_by_row_ = by_row_ && is_sparse();
    if (!reads_by_row_) return gather(matrix_.column(features_[draw]), false, ranks);
    const size_t stride = node_.size + kPadding, slot = (draw - first_draw) % kRowBatch;
    if (slot == 0) {
      const u32 count = std::min(kRowBatch, features_.n_drawn() - draw);
      by_row_->gather(node_, features_.drawn().subspan(draw, count), row_ranks_.data(), stride,
                      row_ranges_);
    }
    ranks = row_ranks_.data() + slot * stride;
    return row_ranges_[slot];
  }

  RankRange gather(const RankedColumn& column, bool missing_goes_left, i32* ranks) const {
    const i32* rows = node_.rows;
    const u32 last = (node_.size - 1) / kLanes * kLanes;
    const Ints tail = candidate_ranks(column, gather_ranks(column, rows + last), missing_goes_left);
    Ints lowest = lanes_within(node_.size - last) ? tail : splat(tail[0]), highest = lowest;
    store(ranks + last, lowest);
    // In a long column, a node with a small share of the rows has a cache line for each.
    const size_t column_bytes = size_t{matrix_.n_rows()} << column.shift;
    const bool misses_cache =
        column_bytes > kCachedColumnBytes && column_bytes > 16 * size_t{node_.size};
    for (u32 place = 0; place < last; place += kLanes) {
      if (misses_cache && place + kPrefetchAhead < last) {
        for (u32 lane = 0; lane < kLanes; ++lane)
          column.prefetch(rows[place + kPrefetchAhead + lane]);
      }
      const Ints some =
          candidate_ranks(column, gather_ranks(column, rows + place), missing_goes_left);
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
  bool reads_by_row_ = false;
  u64 n_visits_ = 0;

  std::vector<i32> tallies_, ranks_, quads_;
  std::vector<double> thresholds_;
  std::unique_ptr<RowSearch> by_row_;
  std::vector<i32> row_ranks_;
  RankRange row_ranges_[kRowBatch];
  bool prefers_pairs_ = false;
  u32 most_sorted_ = 0;
  i32 most_sorted_hessian_ = (1 << RowSearch::hessian_bits(matrix_)) - 1;
  Buckets waiting_[kBatch];
  Refiner refiner_;
};

}  // namespace pasr::PASR_PATH
