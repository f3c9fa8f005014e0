// The parts of a split search that read X's ranks row by row, with a drawn feature in each lane of
// a vector. They are compiled apart from the grower, so that they can use wider vectors.
#pragma once

#include <bit>
#include <memory>
#include <span>

#include "rules/split_rule.hpp"

namespace pasr {

// A candidate is a drawn feature with a side for its missing values, numbered 2 * draw + (missing
// goes left). A cut is a candidate and a rank: rows at or below the rank go left.
struct Cut {
  i32 candidate;  // negative if no cut was allowed
  i32 rank;

  bool found() const { return candidate >= 0; }
};

struct RankRange {
  i32 lowest, highest;
};

class RowSearch {
 public:
  static constexpr u32 kMostSorted = 256, kMostAtRandom = 64;

  virtual ~RowSearch() = default;

  // A rank and a hessian have to share 29 bits.
  static u32 hessian_bits(const RankedMatrix& matrix) {
    return 29 - static_cast<u32>(std::bit_width(matrix.n_rows() + 1));
  }

  // Searches the features of `drawn` from `first_draw` on, by sorting. The node has one channel and
  // at most kMostSorted rows, whose hessians are their counts and fit in `hessian_bits`.
  virtual Cut search(const NodeRows& node, const Gradients& gradients, std::span<const u32> drawn,
                     u32 first_draw) = 0;

  // Fills in each feature's ranks, `stride` apart and padded, and their range.
  virtual void gather(const NodeRows& node, std::span<const u32> features, i32* ranks,
                      size_t stride, RankRange* ranges) = 0;

  // The two passes of a search at random, for up to kMostAtRandom features with no missing value.
  // The second tries one rank for each, from draw 0 on, with one channel and no leaf limit.
  virtual void find_ranges(const NodeRows& node, std::span<const u32> drawn, RankRange* ranges) = 0;
  virtual Cut try_ranks(const NodeRows& node, const Gradients& gradients,
                        std::span<const u32> drawn, const i32* ranks) = 0;

  virtual u32 n_lanes() const = 0;
};

// Null if the matrix has no copy by row, or the procedure would gain nothing.
std::unique_ptr<RowSearch> make_row_search(const RankedMatrix& matrix, const Procedure& procedure);
std::unique_ptr<RowSearch> make_avx2_row_search(const RankedMatrix& matrix,
                                                const Procedure& procedure);
std::unique_ptr<RowSearch> make_avx512_row_search(const RankedMatrix& matrix,
                                                  const Procedure& procedure);

}  // namespace pasr
