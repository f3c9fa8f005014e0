// X, ranked once and shared by every tree.
#pragma once

#include <cstddef>
#include <cstdlib>
#include <cstring>
#include <limits>
#include <memory>
#include <vector>

#include "limits.hpp"
#include "workers.hpp"

namespace pasr {

// One feature. Its distinct values have ranks 1, 2, ...; a missing value ranks above them all, and
// rank 0 is left free for the search that sends missing values left.
struct RankedColumn {
  const unsigned char* packed_ranks = nullptr;  // 1, 2 or 4 bytes a row, readable 4 bytes at a time
  std::vector<double> values;                   // by rank
  u32 width_shift = 0;                          // log2 of the bytes a row
  u32 width_mask = 0;
  i32 missing_rank = 0;
  bool has_missing = false;

  i32 rank(u32 row) const {
    u32 word;
    std::memcpy(&word, packed_ranks + (size_t{row} << width_shift), sizeof word);
    return static_cast<i32>(word & width_mask);
  }

  void prefetch(u32 row) const { __builtin_prefetch(packed_ranks + (size_t{row} << width_shift)); }

  // The threshold that parts two ranks.
  double midpoint(i32 lower_rank, i32 upper_rank) const {
    const double below = values[lower_rank], above = values[upper_rank];
    const double middle = below / 2 + above / 2;
    if (middle < above) return middle;
    // Either only missing values lie above, or no double lies between the two.
    return upper_rank == missing_rank ? std::numeric_limits<double>::infinity() : below;
  }
};

class RankedMatrix {
 public:
  // Element (row, feature) is data[row * row_stride + feature * feature_stride]. NaN is missing.
  RankedMatrix(const double* data, size_t n_rows, size_t n_features, ptrdiff_t row_stride,
               ptrdiff_t feature_stride, Workers& workers);

  u32 n_rows() const { return n_rows_; }
  u32 n_features() const { return static_cast<u32>(columns_.size()); }
  const RankedColumn& column(u32 feature) const { return columns_[feature]; }

 private:
  struct Free {
    void operator()(void* block) const { std::free(block); }
  };

  u32 n_rows_;
  std::unique_ptr<unsigned char, Free> ranks_;  // of all the columns
  std::vector<RankedColumn> columns_;
};

}  // namespace pasr
