// The search for few rows: no sort, every row's rank tried as a threshold against every row.
#pragma once

#include "best_cut.hpp"

namespace pasr::PASR_PATH {

// A row's contribution to one channel is a quad of these.
enum Field : u32 { kGradient, kMagnitude, kHessian, kTally };

// The rows of a node whose ranks lie in some range, with the sums over the rows below that range.
struct Window {
  const i32* ranks;
  const i32* quads;  // channel by channel, `stride` quads apart
  size_t stride;
  u32 size;
  const i32* sums_below;  // a quad for each channel

  const i32* channel(u32 index) const { return quads + 4 * index * stride; }
};

inline void search_all_pairs(const NodeTotals& totals, const Window& window, i32 candidate,
                             BestCut& best) {
  for (u32 first = 0; first < window.size; first += kLanes) {
    // A threshold outside the window would misplace the rows that the window leaves out.
    const Ints thresholds =
        lanes_within(window.size - first) ? load(window.ranks + first) : splat(window.ranks[0]);
    Floats squared_contrasts{};
    Ints hessian{}, tally{};
    for (u32 channel = 0; channel < totals.n_channels; ++channel) {
      const i32* below = window.sums_below + 4 * channel;
      Ints gradient = splat(below[kGradient]);
      hessian = splat(below[kHessian]);
      tally = splat(below[kTally]);
      const i32* quad = window.channel(channel);
      for (u32 place = 0; place < window.size; ++place, quad += 4) {
        const Ints goes_right = splat(window.ranks[place]) > thresholds;
        gradient += ~goes_right & quad[kGradient];
        hessian += ~goes_right & quad[kHessian];
        tally += ~goes_right & quad[kTally];
      }
      squared_contrasts += totals.squared_contrast_of(channel, gradient, hessian);
    }
    best.offer(candidate, thresholds,
               totals.scores(squared_contrasts, hessian, totals.allows(tally)));
  }
}

}  // namespace pasr::PASR_PATH
