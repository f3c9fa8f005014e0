// See row_search.hpp.
//
// For sorting, a row is 64 bits in each lane: its rank and hessian above, its gradient below. Read
// as a double that is a positive normal number, so minima and maxima sort it along with all that it
// carries. One pass up the sorted rows then scores every cut.
#pragma once

#include "best_cut.hpp"
#include "sorting_network.hpp"

namespace pasr::PASR_PATH {

struct Pair {
  Ints first, second;
};

class FeatureLanes final : public RowSearch {
 public:
  FeatureLanes(const RankedMatrix& matrix, const Procedure& procedure)
      : matrix_(matrix),
        hessian_bits_(static_cast<i32>(hessian_bits(matrix))),
        min_tally_(static_cast<i32>(procedure.min_samples_leaf)),
        tallies_draws_(procedure.ranger_rules) {}

  Cut search(const NodeRows& node, const Gradients& gradients, std::span<const u32> drawn,
             u32 first_draw) override {
    BestCut best;
    for (u32 candidate = 2 * first_draw, end = 2 * static_cast<u32>(drawn.size());
         candidate < end;) {
      u32 n_lanes = 0;
      bool any_missing = false;
      for (; candidate < end && n_lanes < kLanes; ++n_lanes) {
        const RankedColumn& column = matrix_.column(drawn[candidate / 2]);
        const u32 lane = kLaneOf[n_lanes];
        assign(lane, column);
        lanes_.candidates[lane] = static_cast<i32>(candidate);
        lanes_.sent_left[lane] = 0;
        if (column.has_missing) [[unlikely]] {
          any_missing = true;
          lanes_.sent_left[lane] = candidate % 2 ? column.missing_rank : 0;
        }
        candidate += 2 - column.has_missing;
      }
      n_lanes > kLanes / 2 ? search_lanes<2>(node, gradients, n_lanes, any_missing, best)
                           : search_lanes<1>(node, gradients, n_lanes, any_missing, best);
    }
    return best.result();
  }

  void gather(const NodeRows& node, std::span<const u32> features, i32* ranks, size_t stride,
              RankRange* ranges) override {
    for (size_t first = 0; first < features.size(); first += kLanes) {
      const u32 n_lanes = static_cast<u32>(std::min<size_t>(kLanes, features.size() - first));
      for (u32 lane = 0; lane < n_lanes; ++lane)
        assign(lane, matrix_.column(features[first + lane]));
      with_picker(lanes_.offsets, matrix_.row_shift(), 0, [&](auto pick) {
        gather_lanes(node, pick, n_lanes, ranks + first * stride, stride, ranges + first);
      });
    }
  }

  void find_ranges(const NodeRows& node, std::span<const u32> drawn, RankRange* ranges) override {
    const auto widen = [](Pair& range, Ints ranks, size_t, size_t) {
      range = {lane_min(range.first, ranks), lane_max(range.second, ranks)};
    };
    const auto found = fold_rows(node, drawn, Pair{splat(kIntMax), Ints{}}, widen);
    for (size_t draw = 0; draw < drawn.size(); ++draw) {
      const auto& [lowest, highest] = found[draw / kLanes];
      ranges[draw] = {lowest[draw % kLanes], highest[draw % kLanes]};
    }
  }

  Cut try_ranks(const NodeRows& node, const Gradients& gradients, std::span<const u32> drawn,
                const i32* ranks) override {
    // A spare lane sends nothing left.
    i32 limits[kMostAtRandom] = {};
    std::copy_n(ranks, drawn.size(), limits);
    const i32 *values = gradients.values.data(), *hessians = gradients.hessians.data();
    const auto add = [&](Pair& sums, Ints row_ranks, size_t first_draw, size_t place) {
      const Ints right = row_ranks > load(limits + first_draw);
      sums = {right ? sums.first : sums.first + values[place],
              right ? sums.second : sums.second + hessians[place]};
    };
    const auto found = fold_rows(node, drawn, Pair{}, add);
    const NodeTotals totals{gradients.totals.data(), 1, gradients.total_hessian, 0, 1};
    BestCut best;
    for (u32 first = 0; first < drawn.size(); first += kLanes) {
      const auto& [gradient, hessian] = found[first / kLanes];
      const Ints allowed = (hessian > 0) & (hessian < totals.hessian);
      best.offer_later(
          2 * (lane_numbers() + static_cast<i32>(first)), load(limits + first),
          totals.scores(totals.squared_contrast_of(0, gradient, hessian), hessian, allowed));
    }
    return best.result();
  }

  u32 n_lanes() const override { return kLanes; }

 private:
  struct RowAddresses {
    const unsigned char* first;
    u32 shift;

    const unsigned char* at(i32 row) const { return first + (static_cast<size_t>(row) << shift); }
    [[gnu::always_inline]] void prefetch(i32 row) const {
      __builtin_prefetch(at(row));
      if (shift > 6) __builtin_prefetch(at(row) + 64);
    }
  };

  static constexpr i32 kNormalBit = 1 << 30, kPaddingWord = 0x7fe00000;
  static constexpr u32 kPrefetchAhead = 32;

  // Candidates fill the lanes that `interleave` puts in its first vector before the others, so
  // that up to half a vector of them needs only one sort.
  static constexpr auto kLaneOf = [] {
    std::array<unsigned char, kLanes> lanes{};
    for (u32 index = 0; index < kLanes; ++index) {
      const u32 within_half = index % (kLanes / 2);
      lanes[index] = within_half / 2 * 4 + within_half % 2 + index / (kLanes / 2) * 2;
    }
    return lanes;
  }();

  // The inverse of kLaneOf.
  static Ints filling_order() {
    const Ints lanes = lane_numbers();
    return (lanes >> 2 << 1) + (lanes & 1) + (lanes & 2) * static_cast<i32>(kLanes / 4);
  }

  void assign(u32 lane, const RankedColumn& column) {
    lanes_.offsets[lane] = static_cast<i32>(column.offset_in_row);
    lanes_.masks[lane] = static_cast<i32>(column.mask);
  }

  // Calls `fold(state, ranks, first draw, place)` for each row and each vector of drawn features,
  // a few rows at a time so that they stay in the cache. Spare lanes repeat a feature.
  std::array<Pair, kMostAtRandom / kLanes> fold_rows(const NodeRows& node,
                                                     std::span<const u32> drawn, Pair start,
                                                     auto fold) const {
    constexpr size_t kRowsAtATime = 64;
    alignas(Ints) i32 offsets[kMostAtRandom], masks[kMostAtRandom];
    for (size_t draw = 0; draw < (drawn.size() + kLanes - 1) / kLanes * kLanes; ++draw) {
      const RankedColumn& column = matrix_.column(drawn[std::min(draw, drawn.size() - 1)]);
      offsets[draw] = static_cast<i32>(column.offset_in_row);
      masks[draw] = static_cast<i32>(column.mask);
    }
    std::array<Pair, kMostAtRandom / kLanes> states;
    for (Pair& state : states) state = start;
    const RowAddresses rows{matrix_.ranks_by_row(), matrix_.row_shift()};
    const i32* node_rows = node.rows;
    for (size_t begin = 0, size = node.size; begin < size; begin += kRowsAtATime) {
      const size_t end = std::min(size, begin + kRowsAtATime);
      for (size_t first = 0; first < drawn.size(); first += kLanes) {
        const size_t ahead = std::min(kRowsAtATime, size - end);
        with_picker(offsets + first, rows.shift, 0, [&](auto pick) {
          Pair state = states[first / kLanes];
          const Ints mask = load(masks + first);
          for (size_t place = begin; place < end; ++place) {
            if (first == 0) rows.prefetch(node_rows[place + ahead]);
            fold(state, pick(rows.at(node_rows[place])) & mask, first, place);
          }
          states[first / kLanes] = state;
        });
      }
    }
    return states;
  }

  void gather_lanes(const NodeRows& node, auto pick, u32 n_lanes, i32* ranks, size_t stride,
                    RankRange* ranges) const {
    const RowAddresses by_row{matrix_.ranks_by_row(), matrix_.row_shift()};
    const Ints masks = load(lanes_.masks);
    Ints lowest = splat(kIntMax), highest{};
    for (size_t first = 0, size = node.size; first < size; first += kLanes) {
      const i32* rows = node.rows + first;
      // Past the end of the node, one of its rows stands in.
      i32 last_rows[kLanes];
      if (size - first < kLanes) {
        store(last_rows,
              lanes_within(static_cast<u32>(size - first)) ? load(rows) : splat(rows[0]));
        rows = last_rows;
      }
      const i32* later = first + kPrefetchAhead < size ? rows + kPrefetchAhead : rows;
      Ints block[kLanes];
#pragma GCC unroll 16
      for (u32 place = 0; place < kLanes; ++place) {
        by_row.prefetch(later[place]);
        block[place] = pick(by_row.at(rows[place])) & masks;
        lowest = lane_min(lowest, block[place]);
        highest = lane_max(highest, block[place]);
      }
      transpose(block);
#pragma GCC unroll 16
      for (u32 lane = 0; lane < kLanes; ++lane) {
        if (lane < n_lanes) store(ranks + lane * stride + first, block[lane]);
      }
    }
    for (u32 lane = 0; lane < n_lanes; ++lane) ranges[lane] = {lowest[lane], highest[lane]};
  }

  template <u32 kHalves>
  [[gnu::always_inline]] void search_lanes(const NodeRows& node, const Gradients& gradients,
                                           u32 n_lanes, bool any_missing, BestCut& best) {
    const u32 padded_size = padded_for_sorting(node.size);
    const u32 n_last = padded_size > kSortBlock ? kSortBlock : 4;
    for (u32 place = padded_size - n_last; place < padded_size; ++place) {
      put<kHalves>(place, Ints{}, splat(kPaddingWord));
    }
    with_picker(lanes_.offsets, matrix_.row_shift(), hessian_bits_, [&](auto pick) {
      any_missing ? fill<kHalves, true>(node, gradients, pick)
                  : fill<kHalves, false>(node, gradients, pick);
    });
    for (u32 half = 0; half < kHalves; ++half) sort_lanes(sorted_[half], padded_size);
    const Ints is_used = filling_order() < static_cast<i32>(n_lanes);
    min_tally_ == 1 ? scan<kHalves, false>(node.size, gradients, is_used, best)
                    : scan<kHalves, true>(node.size, gradients, is_used, best);
  }

  template <u32 kHalves>
  void put(size_t place, Ints low, Ints high) {
    const auto [first, second] = interleave(low, high);
    sorted_[0][place] = first;
    if (kHalves == 2) sorted_[1][place] = second;
  }

  template <u32 kHalves, bool kAnyMissing>
  [[gnu::always_inline]] void fill(const NodeRows& node, const Gradients& gradients, auto pick) {
    const Ints masks = (load(lanes_.masks) & ((1 << (29 - hessian_bits_)) - 1)) << hessian_bits_;
    const Ints sent_left = load(lanes_.sent_left) << hessian_bits_;
    const RowAddresses by_row{matrix_.ranks_by_row(), matrix_.row_shift()};
    const i32 *rows = node.rows, *values = gradients.values.data();
    const i32* hessians = gradients.hessians.data();
    for (size_t place = 0, size = node.size; place < size; ++place) {
      Ints ranks = pick(by_row.at(rows[place])) & masks;
      if constexpr (kAnyMissing) ranks &= ranks != sent_left;
      put<kHalves>(place, splat(values[place]), ranks | (splat(hessians[place]) | kNormalBit));
    }
  }

  template <u32 kHalves, bool kHasLeafLimit>
  [[gnu::always_inline]] void scan(u32 size, const Gradients& gradients, Ints is_used,
                                   BestCut& best) const {
    const i32 total_gradient = gradients.totals[0], total_hessian = gradients.total_hessian;
    const NodeTotals totals{&total_gradient, 1, total_hessian,
                            tallies_draws_ ? total_hessian : static_cast<i32>(size), min_tally_};
    const Ints hessian_mask = splat((1 << hessian_bits_) - 1);
    const auto row_at = [&](size_t place) {
      return deinterleave(sorted_[0][place], sorted_[kHalves - 1][place]);
    };
    Ints gradient{}, hessian{}, best_scores = splat(-1), best_words{};
    Halves row = row_at(0);
    for (u32 n_left = 1; n_left < size; ++n_left) {
      const Halves next = row_at(n_left);
      gradient += row.low;
      hessian += row.high & hessian_mask;
      Ints allowed = (row.high | hessian_mask) < next.high;
      if constexpr (kHasLeafLimit) {
        allowed &= totals.allows(tallies_draws_ ? hessian : splat(static_cast<i32>(n_left)));
      }
      const Floats contrasts = totals.squared_contrast_of(0, gradient, hessian);
      const Ints scores = allowed ? totals.scores(contrasts, hessian, splat(-1)) : splat(-1);
      best_words = scores > best_scores ? row.high : best_words;
      best_scores = lane_max(scores, best_scores);
      row = next;
    }
    best.offer_later(load(lanes_.candidates), (best_words & ~kNormalBit) >> hessian_bits_,
                     best_scores | ~is_used);
  }

  const RankedMatrix& matrix_;
  i32 hessian_bits_, min_tally_;
  bool tallies_draws_;
  // A lane that is not in use keeps an earlier feature, which is harmless to look up.
  struct alignas(Ints) {
    i32 candidates[kLanes], offsets[kLanes], masks[kLanes], sent_left[kLanes];
  } lanes_{};
  // The odd length keeps the two halves from competing for the same sets of the cache.
  alignas(64) Doubles sorted_[2][kMostSorted + 33];
};

}  // namespace pasr::PASR_PATH
