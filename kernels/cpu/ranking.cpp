#include "ranking.hpp"

#include <algorithm>
#include <bit>
#include <limits>
#include <numeric>

namespace pasr {

namespace {

constexpr size_t kFewestForRadixSort = 2048;
constexpr u32 kDigitBits = 11, kDigitValues = 1u << kDigitBits, kDigits = 3;

struct Cell {
  u32 key;  // the value's top 32 bits, arranged to sort as the values do
  u32 row;
};

u32 coarse_key(double value) {
  const u64 bits = std::bit_cast<u64>(value), negative = 0 - static_cast<u64>(value < 0);
  return static_cast<u32>(((bits | 1ULL << 63) ^ negative) >> 32);
}

u32 digit_of(Cell cell, u32 digit) { return (cell.key >> digit * kDigitBits) % kDigitValues; }

void sort_by_key(std::vector<Cell>& cells) {
  u32 next[kDigits][kDigitValues] = {};
  for (const Cell cell : cells) {
    for (u32 digit = 0; digit < kDigits; ++digit) ++next[digit][digit_of(cell, digit)];
  }
  std::vector<Cell> sorted(cells.size());
  for (u32 digit = 0; digit < kDigits; ++digit) {
    if (next[digit][digit_of(cells[0], digit)] == cells.size()) continue;
    std::exclusive_scan(next[digit], next[digit] + kDigitValues, next[digit], 0u);
    for (const Cell cell : cells) sorted[next[digit][digit_of(cell, digit)]++] = cell;
    cells.swap(sorted);
  }
}

// The rows that are not missing, in increasing order of value.
std::vector<Cell> sort_present(std::span<const double> values) {
  std::vector<Cell> cells(values.size());
  size_t n_present = 0;
  for (u32 row = 0; row < values.size(); ++row) {
    cells[n_present] = {coarse_key(values[row]), row};
    n_present += values[row] == values[row];
  }
  cells.resize(n_present);
  const auto by_value = [&](Cell a, Cell b) { return values[a.row] < values[b.row]; };
  if (cells.size() < kFewestForRadixSort) {
    std::sort(cells.begin(), cells.end(), by_value);
    return cells;
  }
  sort_by_key(cells);
  const auto same_key = [](Cell a, Cell b) { return a.key == b.key; };
  for (auto run = cells.begin(), end = run;; run = end) {
    run = std::adjacent_find(run, cells.end(), same_key);
    if (run == cells.end()) return cells;
    end = std::find_if(run, cells.end(), [&](Cell cell) { return cell.key != run->key; });
    if (!std::is_sorted(run, end, by_value)) std::sort(run, end, by_value);
  }
}

}  // namespace

std::vector<u32> rank_values(std::span<const double> values, std::vector<double>& distinct) {
  constexpr double kNoValue = std::numeric_limits<double>::quiet_NaN();
  const std::vector<Cell> present = sort_present(values);
  std::vector<u32> ranks(values.size(), 0);
  distinct.assign(1, kNoValue);
  distinct.reserve(present.size() + 2);
  for (const Cell cell : present) {
    if (values[cell.row] != distinct.back()) distinct.push_back(values[cell.row]);
    ranks[cell.row] = static_cast<u32>(distinct.size() - 1);
  }
  distinct.push_back(kNoValue);
  distinct.shrink_to_fit();
  return ranks;
}

}  // namespace pasr
