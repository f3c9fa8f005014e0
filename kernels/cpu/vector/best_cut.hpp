// The best cut of a node so far (see Cut). A row's tally is what it counts for against
// min_samples_leaf.
#pragma once

#include "lanes.hpp"

namespace pasr::PASR_PATH {

struct NodeTotals {
  const i32* gradients;  // of each channel
  u32 n_channels;
  i32 hessian;
  i32 tally;
  i32 min_tally;

  Floats squared_contrast_of(u32 channel, Ints left_gradient, Ints left_hessian) const {
    return squared_contrast(to_floats(left_gradient), to_floats(gradients[channel] - left_gradient),
                            to_floats(left_hessian), to_floats(hessian - left_hessian));
  }

  // An allowed score is never negative, so scores are kept as their bit patterns, with -1 for none.
  Ints scores(Floats squared_contrasts, Ints left_hessian, Ints allowed) const {
    const Floats real =
        split_score(squared_contrasts, to_floats(left_hessian), to_floats(hessian - left_hessian));
    return (Ints)real | ~allowed;
  }

  Ints allows(Ints left_tally) const {
    return (left_tally >= min_tally) & (left_tally <= tally - min_tally);
  }
};

// Each lane keeps the best of the cuts offered in that lane.
class BestCut {
 public:
  BestCut() : scores_(splat(-1)), candidates_(splat(-1)), ranks_{} {}

  void offer(i32 candidate, Ints ranks, Ints scores) {
    take(beats(scores, splat(candidate), ranks, scores_, candidates_, ranks_), splat(candidate),
         ranks, scores);
  }

  // For a candidate that comes after all those offered so far, and so loses every tie.
  void offer_later(i32 candidate, Ints ranks, Ints scores) {
    offer_later(splat(candidate), ranks, scores);
  }
  void offer_later(Ints candidates, Ints ranks, Ints scores) {
    take(scores > scores_, candidates, ranks, scores);
  }

  // The best score in every lane, or 0 if there is none yet.
  Floats score() const { return (Floats)splat(std::max(max_across(scores_), 0)); }

  Cut result() const {
    const Ints top = scores_ == max_across(scores_);
    const i32 candidate = min_across(top ? candidates_ : splat(kIntMax));
    const i32 rank = min_across((top & (candidates_ == candidate)) ? ranks_ : splat(kIntMax));
    return {candidate, rank};
  }

 private:
  void take(Ints wins, Ints candidates, Ints ranks, Ints scores) {
    scores_ = lane_max(scores, scores_);
    candidates_ = wins ? candidates : candidates_;
    ranks_ = wins ? ranks : ranks_;
  }

  Ints scores_, candidates_, ranks_;
};

}  // namespace pasr::PASR_PATH
