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

// Where to read one feature's ranks. Each takes 1, 2 or 4 bytes, and can be read as 4.
struct RankView {
  const unsigned char* bytes = nullptr;
  u32 shift = 0;  // log2 of the bytes from one row to the next
  u32 mask = 0;

  i32 rank(u32 row) const {
    u32 word;
    std::memcpy(&word, bytes + (size_t{row} << shift), sizeof word);
    return static_cast<i32>(word & mask);
  }

  void prefetch(u32 row) const { __builtin_prefetch(bytes + (size_t{row} << shift)); }
};

// One feature. Its distinct values have ranks 1, 2, ...; a missing value ranks above them all, and
// rank 0 is left free for the search that sends missing values left.
struct RankedColumn : RankView {
  RankView by_row;  // the same ranks in the matrix's copy by row, if it has one
  u32 offset_in_row = 0;
  i32 missing_rank = 0;
  bool has_missing = false;
  std::vector<double> values;  // by rank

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

  // A node with few rows has a cache line for each rank in a column, but only one or two for all of
  // a row's. So if rows are short there is a second copy, row by row. Otherwise this is null.
  const unsigned char* ranks_by_row() const { return ranks_by_row_.get(); }
  u32 row_shift() const { return columns_[0].by_row.shift; }

 private:
  void copy_by_row(Workers& workers);

  struct Free {
    void operator()(void* block) const { std::free(block); }
  };

  u32 n_rows_;
  std::unique_ptr<unsigned char, Free> ranks_, ranks_by_row_;  // of all the columns
  std::vector<RankedColumn> columns_;
};

}  // namespace pasr
