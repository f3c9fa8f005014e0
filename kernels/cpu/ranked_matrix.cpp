#include "ranked_matrix.hpp"

#if defined(__linux__)
#include <sys/mman.h>
#endif

#include <algorithm>
#include <atomic>
#include <bit>
#include <cmath>
#include <new>

namespace pasr {

namespace {

static_assert(std::endian::native == std::endian::little, "narrow ranks are read as low bytes");

constexpr size_t kHugePage = size_t{1} << 21;
constexpr size_t kFewestForRadixSort = 2048;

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

struct Cell {
  u32 key;  // the value's top 32 bits, arranged to sort as the values do
  u32 row;
};

u32 coarse_key(double value) {
  u64 bits;
  std::memcpy(&bits, &value, sizeof bits);
  return static_cast<u32>((value < 0 ? ~bits : bits | 1ULL << 63) >> 32);
}

void sort_by_key(std::vector<Cell>& cells) {
  constexpr u32 kDigitBits = 11, kDigits = 1u << kDigitBits;
  std::vector<Cell> sorted(cells.size());
  for (u32 shift = 0; shift < 32; shift += kDigitBits) {
    u32 next[kDigits + 1] = {};
    for (const Cell cell : cells) ++next[(cell.key >> shift) % kDigits + 1];
    for (u32 digit = 1; digit < kDigits; ++digit) next[digit] += next[digit - 1];
    for (const Cell cell : cells) sorted[next[(cell.key >> shift) % kDigits]++] = cell;
    cells.swap(sorted);
  }
}

// The rows that are not missing, in increasing order of value.
std::vector<Cell> sort_present(const std::vector<double>& values) {
  std::vector<Cell> cells;
  cells.reserve(values.size());
  for (u32 row = 0; row < values.size(); ++row) {
    require(!std::isinf(values[row]), "X holds an infinite value");
    if (!std::isnan(values[row])) cells.push_back({coarse_key(values[row]), row});
  }
  const auto by_value = [&](Cell a, Cell b) { return values[a.row] < values[b.row]; };
  if (cells.size() < kFewestForRadixSort) {
    std::sort(cells.begin(), cells.end(), by_value);
    return cells;
  }
  sort_by_key(cells);
  for (auto run = cells.begin(), end = run; run != cells.end(); run = end) {
    end = std::find_if(run, cells.end(), [&](Cell cell) { return cell.key != run->key; });
    if (!std::is_sorted(run, end, by_value)) std::sort(run, end, by_value);
  }
  return cells;
}

// Fills `column.values`, and returns each row's rank, or 0 if it is missing.
std::vector<u32> rank_values(const std::vector<double>& values, RankedColumn& column) {
  constexpr double kNoValue = std::numeric_limits<double>::quiet_NaN();
  const std::vector<Cell> present = sort_present(values);
  column.has_missing = present.size() < values.size();
  column.values.reserve(present.size() + 2);
  column.values.push_back(kNoValue);
  std::vector<u32> ranks(values.size(), 0);
  for (const Cell cell : present) {
    if (values[cell.row] != column.values.back()) column.values.push_back(values[cell.row]);
    ranks[cell.row] = static_cast<u32>(column.values.size() - 1);
  }
  column.missing_rank = static_cast<i32>(column.values.size());
  column.values.push_back(kNoValue);
  column.values.shrink_to_fit();
  return ranks;
}

// `next_free` points into a block with room for 4 bytes a row, and 4 more, for every column.
void pack_ranks(const std::vector<u32>& ranks, std::atomic<unsigned char*>& next_free,
                RankedColumn& column) {
  column.width_shift = column.missing_rank <= 0xff ? 0 : column.missing_rank <= 0xffff ? 1 : 2;
  const size_t width = size_t{1} << column.width_shift;
  column.width_mask = static_cast<u32>((1ULL << (8 * width)) - 1);
  unsigned char* packed =
      next_free.fetch_add(static_cast<ptrdiff_t>((ranks.size() * width + 7) / 4 * 4));
  column.packed_ranks = packed;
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
    pack_ranks(rank_values(values, columns_[feature]), next_free, columns_[feature]);
  });
}

}  // namespace pasr
