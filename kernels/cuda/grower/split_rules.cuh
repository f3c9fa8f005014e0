// Whether a node may split, its gradients, and the score of a cut. Each float operation here is the
// one that cpu/vector/mean_rule.hpp or gini_rule.hpp makes, in the same order.
#pragma once

#include "../../common/label_scale.hpp"
#include "../../common/split_score.hpp"
#include "teams.cuh"

namespace pasr {

constexpr float kAboveAllLabels = 3e38f;

struct Labels {
  float low, high;
  i32 hessian;
};

PASR_DEVICE Labels merged(Labels a, Labels b) {
  return {fminf(a.low, b.low), fmaxf(a.high, b.high), a.hessian + b.hessian};
}

// What rows count for against the limits on a node's size.
PASR_DEVICE i32 tally_of(const Job& job, i32 n_rows, i32 hessian) {
  return job.ranger_rules ? hessian : n_rows;
}

// Fills `labels` and returns true, unless the node is a leaf whatever its features.
template <typename Team>
PASR_DEVICE bool may_split(const Team& team, const Job& job, const Rows& rows, u32 n_rows,
                           u32 n_held, u32 depth, Labels& labels) {
  if (n_rows < 2 || depth >= job.max_depth) return false;
  if (is_honest(job) && n_held < 2 * job.min_samples_leaf) return false;
  labels = fold(team, n_rows, Labels{kAboveAllLabels, -kAboveAllLabels, 0}, [&](u32 place) {
    return Labels{rows.labels[place], rows.labels[place], rows.counts[place]};
  });
  const u32 tally = tally_of(job, n_rows, labels.hessian);
  return tally >= job.min_samples_split && tally >= 2 * job.min_samples_leaf &&
         labels.high - labels.low >= kSmallestRange;
}

PASR_DEVICE i32 mean_gradient(const Channel& channel, float label, i32 count) {
  const float scaled = (label - channel.centre) * channel.scale;
  return count * static_cast<i32>(scaled + copysignf(0.5f, scaled));
}

PASR_DEVICE i32 class_gradient(const Channel& channel, float label, i32 count) {
  return count * ((label == channel.centre ? static_cast<i32>(channel.scale) : 0) - channel.offset);
}

PASR_DEVICE i32 gradient_of(const Job& job, const Channel& channel, float label, i32 count) {
  return job.gini ? class_gradient(channel, label, count) : mean_gradient(channel, label, count);
}

template <typename Team>
PASR_DEVICE Channel mean_channel(const Team& team, const Rows& rows, u32 n_rows, Labels labels) {
  const float low = labels.low, high = labels.high, count = static_cast<float>(labels.hessian);
  const float budget = static_cast<float>(gradient_budget(labels.hessian));
  Channel channel{};
  float reach;
  const auto centre_at = [&](float centre) {
    reach = fmaxf(high - centre, centre - low);
    channel.centre = centre;
    channel.scale = budget / count / reach;
  };
  const auto gradient = [&](u32 place) {
    return mean_gradient(channel, rows.labels[place], rows.counts[place]);
  };
  centre_at(low + 0.5f * (high - low));
  if (labels.hessian >= kCentredFrom) {
    const float total = static_cast<float>(fold(team, n_rows, 0, gradient));
    centre_at(channel.centre + total / count / channel.scale);
  }
  if (labels.hessian >= kTightFrom) {
    const i32 used = fold(team, n_rows, 0, [&](u32 place) { return abs(gradient(place)); });
    channel.scale *= budget / static_cast<float>(used + labels.hessian);
  }
  channel.total = fold(team, n_rows, 0, gradient);
  channel.max_ratio = reach * channel.scale + 1;
  return channel;
}

struct ClassCount {
  i32 members;
  float next_label;
};

PASR_DEVICE ClassCount merged(ClassCount a, ClassCount b) {
  return {a.members + b.members, fminf(a.next_label, b.next_label)};
}

template <typename Team>
PASR_DEVICE ClassCount count_class(const Team& team, const Rows& rows, u32 size, float label) {
  return fold(team, size, ClassCount{0, kAboveAllLabels}, [&](u32 place) {
    const float own = rows.labels[place];
    const i32 count = rows.counts[place];
    return ClassCount{own == label ? count : 0, own > label ? own : kAboveAllLabels};
  });
}

// The channel of class `label`, which moves on to the next class present, or to kAboveAllLabels.
template <typename Team>
PASR_DEVICE Channel class_channel(const Team& team, const Rows& rows, u32 n_rows, i32 hessian,
                                  float& label) {
  const ClassCount found = count_class(team, rows, n_rows, label);
  const i32 unit = bit_floor(min(gradient_budget(hessian) / hessian, 2 * hessian));
  const i32 offset = (unit * found.members + hessian / 2) / hessian;
  const Channel channel{label, static_cast<float>(unit), offset,
                        unit * found.members - offset * hessian, static_cast<float>(unit)};
  label = found.next_label;
  return channel;
}

// Also gives the class of the second channel, or kAboveAllLabels if one channel is enough.
template <typename Team>
PASR_DEVICE Channel first_channel(const Team& team, const Job& job, const Rows& rows, u32 n_rows,
                                  Labels labels, float& next_label) {
  next_label = kAboveAllLabels;
  if (!job.gini) return mean_channel(team, rows, n_rows, labels);
  float label = labels.low;
  const Channel channel = class_channel(team, rows, n_rows, labels.hessian, label);
  // With two classes, one indicator mirrors the other.
  if (label != labels.high) next_label = label;
  return channel;
}

PASR_DEVICE float channel_contrast(i32 left_gradient, i32 total, i32 left_hessian, i32 hessian) {
  return squared_contrast<float>(left_gradient, total - left_gradient, left_hessian,
                                 hessian - left_hessian);
}

PASR_DEVICE bool leaves_enough(const Job& job, i32 left_tally, i32 tally) {
  return min(left_tally, tally - left_tally) >= static_cast<i32>(job.min_samples_leaf);
}

PASR_DEVICE i32 score_bits(float squared_contrasts, i32 left_hessian, i32 hessian) {
  return __float_as_int(
      split_score<float>(squared_contrasts, left_hessian, hessian - left_hessian));
}

PASR_DEVICE Cut no_cut() { return {-1, 0, 0}; }

PASR_DEVICE Cut merged(Cut a, Cut b) {
  return beats(a.score, a.candidate, a.rank, b.score, b.candidate, b.rank) ? a : b;
}

}  // namespace pasr
