// Sorts an array of vectors, each lane on its own, with no branch that depends on the values.
#pragma once

#include "lanes.hpp"

namespace pasr::PASR_PATH {

// Arrays longer than this are sorted a block at a time in registers, and the blocks are merged.
constexpr u32 kSortBlock = 16;

// Pairs of places to put in order, in turn.
struct Network {
  unsigned char lower[64], upper[64];
  u32 size;

  constexpr void add(u32 low, u32 high) {
    lower[size] = static_cast<unsigned char>(low);
    upper[size++] = static_cast<unsigned char>(high);
  }
};

// Batcher's odd-even merge sort.
constexpr Network sorting_network(u32 size) {
  Network network{};
  for (u32 run = 1; run < size; run *= 2) {
    for (u32 gap = run; gap > 0; gap /= 2) {
      for (u32 low = 0; low + gap < size; ++low) {
        const bool in_one_merge = low / (2 * run) == (low + gap) / (2 * run);
        if (in_one_merge && ((low & gap) != 0) == (gap < run)) network.add(low, low + gap);
      }
    }
  }
  return network;
}

// Sorts a block that rises and then falls, or is a rotation of one that does.
constexpr Network bitonic_network(u32 size) {
  Network network{};
  for (u32 gap = size / 2; gap > 0; gap /= 2) {
    for (u32 low = 0; low < size; ++low) {
      if ((low & gap) == 0) network.add(low, low + gap);
    }
  }
  return network;
}

template <u32 kSize, Network kNetwork>
[[gnu::always_inline]] inline void run_network(Doubles* values) {
  Doubles held[kSize];
#pragma GCC unroll 16
  for (u32 place = 0; place < kSize; ++place) held[place] = values[place];
#pragma GCC unroll 64
  for (u32 step = 0; step < kNetwork.size; ++step) {
    put_in_order(held[kNetwork.lower[step]], held[kNetwork.upper[step]]);
  }
#pragma GCC unroll 16
  for (u32 place = 0; place < kSize; ++place) values[place] = held[place];
}

template <u32 kSize>
inline void sort_block(Doubles* values) {
  run_network<kSize, sorting_network(kSize)>(values);
}

// The length to which an array must be padded, with values above all its own.
inline u32 padded_for_sorting(u32 size) {
  const u32 unit = size <= kSortBlock ? 4 : kSortBlock;
  return (size + unit - 1) & -unit;
}

// A bitonic sort. Places past the end count as infinite, so pairs that reach them are skipped.
inline void sort_lanes(Doubles* values, size_t padded_size) {
  if (padded_size == 4) return sort_block<4>(values);
  if (padded_size == 8) return sort_block<8>(values);
  if (padded_size == 12) return sort_block<12>(values);
  Doubles* const end = values + padded_size;
  for (Doubles* block = values; block < end; block += kSortBlock) sort_block<kSortBlock>(block);
  for (size_t run = kSortBlock; run < padded_size; run *= 2) {
    for (size_t first = 0; first + run < padded_size; first += 2 * run) {
      Doubles* const merged = values + first;
      const size_t size = std::min(2 * run, padded_size - first);
#pragma GCC unroll 4
      for (size_t place = 0; place < size - run; ++place) {
        put_in_order(merged[run - 1 - place], merged[run + place]);
      }
      for (size_t gap = run / 2; gap >= kSortBlock; gap /= 2) {
        for (size_t low = 0; low + gap < size; low += 2 * gap) {
          const size_t low_end = std::min(low + gap, size - gap);
#pragma GCC unroll 4
          for (size_t place = low; place < low_end; ++place) {
            put_in_order(merged[place], merged[place + gap]);
          }
        }
      }
      for (size_t block = 0; block < size; block += kSortBlock) {
        run_network<kSortBlock, bitonic_network(kSortBlock)>(merged + block);
      }
    }
  }
}

}  // namespace pasr::PASR_PATH
