#include "ranked_matrix.hpp"

#if defined(__linux__)
#include <sys/mman.h>
#endif

#include <algorithm>
#include <atomic>
#include <bit>
#include <cmath>
#include <new>

#include "ranking.hpp"
#include "vector_path.hpp"

namespace pasr {

namespace {

static_assert(std::endian::native == std::endian::little, "narrow ranks are read as low bytes");

constexpr size_t kHugePage = size_t{1} << 21;
constexpr u32 kMostBytesInRow = 256;

// Trees read ranks at random, so a large block asks for huge pages to spare the TLB. Pages that are
// never touched cost nothing.
unsigned char* allocate_ranks(size_t n_bytes) {
  const size_t unit = n_bytes > 2 * kHugePage ? kHugePage : 64;
  n_bytes = (n_bytes / unit + 1) * unit;
  void* block = std::aligned_alloc(unit, n_bytes);
  if (!block) throw std::bad_alloc();
#if defined(__linux__)
  if (unit == kHugePage) madvise(block, n_bytes, MADV_HUGEPAGE);
#endif
  return static_cast<unsigned char*>(block);
}

// `next_free` points into a block with room for 4 bytes a row, and 4 more, for every column.
void pack_ranks(const std::vector<u32>& ranks, std::atomic<unsigned char*>& next_free,
                RankedColumn& column) {
  column.shift = column.missing_rank <= 0xff ? 0 : column.missing_rank <= 0xffff ? 1 : 2;
  const size_t width = size_t{1} << column.shift;
  column.mask = static_cast<u32>((1ULL << (8 * width)) - 1);
  unsigned char* packed =
      next_free.fetch_add(static_cast<ptrdiff_t>((ranks.size() * width + 7) / 4 * 4));
  column.bytes = packed;
  // Each word's spare bytes are overwritten by the next rank.
  for (size_t row = 0; row < ranks.size(); ++row) {
    const u32 rank = ranks[row] != 0 ? ranks[row] : static_cast<u32>(column.missing_rank);
    std::memcpy(packed + row * width, &rank, sizeof rank);
  }
}

}  // namespace

RankedMatrix::RankedMatrix(const double* data, size_t n_rows, size_t n_features,
                           ptrdiff_t row_stride, ptrdiff_t feature_stride, Workers& workers)
    : n_rows_(static_cast<u32>(n_rows)) {
  require(n_rows >= 1 && n_rows <= kMaxRows, "X must have 1 to 16,777,216 rows");
  require(n_features >= 1 && n_features <= kMaxFeatures, "X must have 1 to 16,777,216 columns");
  columns_.resize(n_features);
  ranks_.reset(allocate_ranks((n_rows + 1) * sizeof(u32) * n_features));
  std::atomic<unsigned char*> next_free{ranks_.get()};
  workers.run(n_features, [&](size_t feature, u32) {
    const double* first = data + static_cast<ptrdiff_t>(feature) * feature_stride;
    std::vector<double> values(n_rows);
    for (u32 row = 0; row < n_rows_; ++row) values[row] = first[row * row_stride];
    const auto is_infinite = [](double value) { return std::isinf(value); };
    require(std::none_of(values.begin(), values.end(), is_infinite), "X holds an infinite value");
    RankedColumn& column = columns_[feature];
    const std::vector<u32> ranks = rank_values(values, column.values);
    column.missing_rank = static_cast<i32>(column.values.size() - 1);
    column.has_missing = std::find(ranks.begin(), ranks.end(), 0) != ranks.end();
    pack_ranks(ranks, next_free, column);
  });
  if (has_avx2()) copy_by_row(workers);  // only RowSearch needs it
}

void RankedMatrix::copy_by_row(Workers& workers) {
  // The widest come first, so that no rank straddles two words.
  u32 row_bytes = 0;
  for (const u32 shift : {2, 1, 0}) {
    for (RankedColumn& column : columns_) {
      if (column.shift != shift) continue;
      column.offset_in_row = row_bytes;
      row_bytes += 1u << shift;
    }
  }
  if (row_bytes > kMostBytesInRow) return;
  const u32 row_shift = static_cast<u32>(std::bit_width(row_bytes - 1));
  // The spare bytes let the last row be read a whole vector at a time.
  ranks_by_row_.reset(allocate_ranks((size_t{n_rows_} << row_shift) + 64));
  for (RankedColumn& column : columns_) {
    column.by_row = {ranks_by_row_.get() + column.offset_in_row, row_shift, column.mask};
  }
  constexpr size_t kRowsPerTask = 256;
  workers.run((n_rows_ + kRowsPerTask - 1) / kRowsPerTask, [&](size_t task, u32) {
    const size_t begin = task * kRowsPerTask, end = std::min<size_t>(n_rows_, begin + kRowsPerTask);
    for (const RankedColumn& column : columns_) {
      const auto copy = [=, to = ranks_by_row_.get() + column.offset_in_row,
                         from = column.bytes]<typename Rank>(Rank) {
        for (size_t row = begin; row < end; ++row) {
          std::memcpy(to + (row << row_shift), from + row * sizeof(Rank), sizeof(Rank));
        }
      };
      column.shift == 0 ? copy(char{}) : column.shift == 1 ? copy(short{}) : copy(u32{});
    }
  });
}

}  // namespace pasr
