// The all-pairs search in its commonest case: a whole node, one channel, no leaf limit, and each
// row's gradient and hessian in one word.
//
// Spare lanes have a word of zero and any rank. As a threshold, such a rank either repeats a cut at
// a lower rank, and loses the tie, or leaves a side empty.
#pragma once

#include "best_cut.hpp"

namespace pasr::PASR_PATH {

// A node of at most `kRows` rows, whose last vector is not empty.
template <u32 kRows>
class PackedRows {
 public:
  explicit PackedRows(const Gradients& gradients) {
    for (u32 place = 0; place < kRows; place += kLanes) {
      store(words_ + place, load(gradients.values.data() + place) * (1 << kPackedHessianBits) +
                                load(gradients.hessians.data() + place));
    }
  }

  void gather(const RankedColumn& column, const i32* rows) {
    for (u32 place = 0; place < kRows; place += kLanes) {
      store(ranks_ + place, gather_ranks(column, rows + place));
    }
  }

  void send_missing_left(const RankedColumn& column) {
    for (u32 place = 0; place < kRows; place += kLanes) {
      const Ints ranks = load(ranks_ + place);
      store(ranks_ + place, ranks & (ranks != column.missing_rank));
    }
  }

  // Candidates must be searched in increasing order.
  [[gnu::always_inline]] void search(const NodeTotals& totals, i32 candidate, BestCut& best) const {
    // Broadcasts from memory cost a load; from registers, where the compiler would like to keep
    // these arrays, they would cost a shuffle each.
    const i32 *ranks = ranks_, *words = words_;
    asm("" : "+r"(ranks), "+r"(words) : : "memory");
    Ints thresholds[kVectors], right[kVectors] = {};
    for (u32 vector = 0; vector < kVectors; ++vector)
      thresholds[vector] = load(ranks + vector * kLanes);
#pragma GCC unroll 4
    for (u32 place = 0; place < kRows; ++place) {
      const Ints rank = splat(ranks[place]), word = splat(words[place]);
      for (u32 vector = 0; vector < kVectors; ++vector) {
        right[vector] += (rank > thresholds[vector]) & word;
      }
    }
    best.offer_later(candidate, thresholds[0], scores(totals, right[0]));
    for (u32 vector = 1; vector < kVectors; ++vector) {
      best.offer(candidate, thresholds[vector], scores(totals, right[vector]));
    }
  }

  // The same for a feature whose ranks are 1 and 2.
  void search_two_values(const NodeTotals& totals, i32 candidate, BestCut& best) const {
    Ints right{};
    for (u32 place = 0; place < kRows; place += kLanes) {
      right += (load(ranks_ + place) > 1) & load(words_ + place);
    }
    best.offer_later(candidate, splat(1), scores(totals, splat(sum_across(right))));
  }

 private:
  static constexpr u32 kVectors = (kRows + kLanes - 1) / kLanes;

  // The score is symmetric, so the right side's sums can stand in for the left's.
  static Ints scores(const NodeTotals& totals, Ints right) {
    const Ints hessian = right & ((1 << kPackedHessianBits) - 1);
    const Floats contrasts = totals.squared_contrast_of(0, right >> kPackedHessianBits, hessian);
    return totals.scores(contrasts, hessian, (hessian > 0) & (hessian < totals.hessian));
  }

  alignas(Ints) i32 words_[kVectors * kLanes], ranks_[kVectors * kLanes];
};

}  // namespace pasr::PASR_PATH
