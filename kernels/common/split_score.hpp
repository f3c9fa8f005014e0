// How splits are scored and how ties are broken, for every grower.
//
// A split rule turns a node's rows into fixed-point gradients g (one or more channels) and positive
// fixed-point hessians h. With G and H their sums on each side, a cut's gain is
//   G_left^2 / H_left + G_right^2 / H_right - G^2 / H,
// which is proportional, within the node, to
//   (G_left H_right - G_right H_left)^2 / (H_left H_right),  summed over channels.
// The sums are integers, so they do not depend on the order of addition. The rest is float32 with
// no fused multiply-add, and is symmetric in left and right, so equal partitions tie exactly.
//
// `Real` and `Whole` are scalars or vectors of float and of int.
#pragma once

#include "portable.hpp"

namespace pasr {

// Below this total hessian, a node's gradient sum and hessian sum fit in one 32-bit word.
constexpr i32 kPackedHessianBits = 7;

// What a node's absolute gradients may add up to in one channel, before rounding.
PASR_SHARED i32 gradient_budget(i32 total_hessian) {
  return total_hessian < (1 << kPackedHessianBits) ? (1 << 24) - 256 : 1 << 30;
}

template <typename Real>
PASR_SHARED Real squared_contrast(Real left_gradient, Real right_gradient, Real left_hessian,
                                  Real right_hessian) {
  const Real contrast = left_gradient * right_hessian - right_gradient * left_hessian;
  return contrast * contrast;
}

template <typename Real>
PASR_SHARED Real split_score(Real squared_contrasts, Real left_hessian, Real right_hessian) {
  return squared_contrasts / (left_hessian * right_hessian);
}

// The tie rule: the higher score, then the candidate drawn first, then the lower threshold. With
// missing values a feature is two candidates, missing-goes-right and then missing-goes-left.
template <typename Real, typename Whole>
PASR_SHARED auto beats(Real score, Whole candidate, Whole rank, Real other_score,
                       Whole other_candidate, Whole other_rank) {
  const auto comes_first =
      (candidate < other_candidate) | ((candidate == other_candidate) & (rank < other_rank));
  return (score > other_score) | ((score == other_score) & comes_first);
}

}  // namespace pasr
