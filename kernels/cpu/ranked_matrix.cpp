#include "ranked_matrix.hpp"

#include <algorithm>
#include <bit>
#include <cmath>
#include <limits>

namespace pasr {

namespace {

static_assert(std::endian::native == std::endian::little, "narrow ranks are read as low bytes");

struct Cell {
  double value;
  u32 row;
};

RankedColumn rank_column(const double* data, u32 n_rows, ptrdiff_t stride) {
  std::vector<Cell> present;
  present.reserve(n_rows);
  for (u32 row = 0; row < n_rows; ++row) {
    const double value = data[row * stride];
    require(!std::isinf(value), "X holds an infinite value");
    if (!std::isnan(value)) present.push_back({value, row});
  }
  std::sort(present.begin(), present.end(),
            [](const Cell& a, const Cell& b) { return a.value < b.value; });

  constexpr double kNoValue = std::numeric_limits<double>::quiet_NaN();
  RankedColumn column;
  column.values.push_back(kNoValue);
  std::vector<u32> ranks(n_rows, 0);
  for (const Cell& cell : present) {
    if (cell.value != column.values.back()) column.values.push_back(cell.value);
    ranks[cell.row] = static_cast<u32>(column.values.size() - 1);
  }
  column.missing_rank = static_cast<i32>(column.values.size());
  column.values.push_back(kNoValue);
  column.values.shrink_to_fit();
  column.has_missing = present.size() < n_rows;

  column.width_shift = column.missing_rank <= 0xff ? 0 : column.missing_rank <= 0xffff ? 1 : 2;
  const size_t width = size_t{1} << column.width_shift;
  column.width_mask = static_cast<u32>((1ULL << (8 * width)) - 1);
  column.packed_ranks.resize(n_rows * width + sizeof(u32));
  for (u32 row = 0; row < n_rows; ++row) {
    const u32 rank = ranks[row] != 0 ? ranks[row] : static_cast<u32>(column.missing_rank);
    std::memcpy(column.packed_ranks.data() + row * width, &rank, width);
  }
  return column;
}

}  // namespace

RankedMatrix::RankedMatrix(const double* data, size_t n_rows, size_t n_features,
                           ptrdiff_t row_stride, ptrdiff_t feature_stride, Workers& workers)
    : n_rows_(static_cast<u32>(n_rows)) {
  require(n_rows >= 1 && n_rows <= kMaxRows, "X must have 1 to 16,777,216 rows");
  require(n_features >= 1 && n_features <= kMaxFeatures, "X must have 1 to 16,777,216 columns");
  columns_.resize(n_features);
  workers.run(n_features, [&](size_t feature, u32) {
    const double* first = data + static_cast<ptrdiff_t>(feature) * feature_stride;
    columns_[feature] = rank_column(first, n_rows_, row_stride);
  });
}

}  // namespace pasr
