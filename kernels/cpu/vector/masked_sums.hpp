// The search for few thresholds: one vector pass over the rows for each.
#pragma once

#include "best_cut.hpp"

namespace pasr::PASR_PATH {

// Sums of `values` at or below each of the first `n_thresholds` lanes of `thresholds`; other lanes
// are zero. `values` is zero past `size`.
inline Ints sums_at_or_below(const i32* ranks, const i32* values, u32 size, Ints thresholds,
                             u32 n_thresholds) {
  Ints sums{};
  for (u32 lane = 0; lane < n_thresholds; ++lane) {
    const Ints threshold = splat(thresholds[0] + static_cast<i32>(lane));
    Ints sum{};
    for (u32 place = 0; place < size; place += kLanes) {
      sum += ~(load(ranks + place) > threshold) & load(values + place);
    }
    sums |= sum_across(sum) & (thresholds == threshold);
  }
  return sums;
}

// Tries every rank in [first_rank, end_rank). `tallies` may be null if there is no leaf limit.
inline void search_masked_sums(const NodeTotals& totals, const Gradients& gradients,
                               const i32* tallies, const i32* ranks, u32 size, i32 first_rank,
                               i32 end_rank, i32 candidate, BestCut& best) {
  for (i32 rank = first_rank; rank < end_rank; rank += kLanes) {
    const Ints thresholds = rank + lane_numbers();
    const u32 count = std::min(kLanes, static_cast<u32>(end_rank - rank));
    const Ints hessian =
        sums_at_or_below(ranks, gradients.hessians.data(), size, thresholds, count);
    const Ints allowed =
        tallies ? totals.allows(sums_at_or_below(ranks, tallies, size, thresholds, count))
                : (hessian > 0) & (hessian < totals.hessian);
    Floats squared_contrasts{};
    for (u32 channel = 0; channel < totals.n_channels; ++channel) {
      const Ints left =
          sums_at_or_below(ranks, gradients.channel(channel), size, thresholds, count);
      squared_contrasts += totals.squared_contrast_of(channel, left, hessian);
    }
    best.offer(candidate, thresholds, totals.scores(squared_contrasts, hessian, allowed));
  }
}

}  // namespace pasr::PASR_PATH
