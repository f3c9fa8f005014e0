// The walk of many queries down one stored tree. stored/walk.cpp has the scalar twin.
//
// Each pass takes every descent one step. Its loads have a scalar loop of their own, because the
// gather instruction is far slower on some processors.
#pragma once

#include "crown_sweep.hpp"

namespace pasr::PASR_PATH {

class TreeWalker {
 public:
  // The tree has a split.
  TreeWalker(const Walk& walk, const StoredTree& tree, i32* leaf_of_query)
      : walk_(walk), tree_(tree), leaf_of_query_(leaf_of_query) {}

  void walk_from_root() {
    for (u32 first = 0; first < walk_.n_asked; first += kStartedTogether) {
      const u32* asked = walk_.asked + first;
      start(std::min(kStartedTogether, walk_.n_asked - first),
            [&](u32 place) { return std::pair(asked[place], Crown::Exit{0, 0}); });
    }
    while (size_ > 0) pass();
  }

  void walk_from_crown() {
    const Crown crown(tree_, walk_.format, kCrownParts);
    CrownSweep sweep(crown, *walk_.ranks);
    for (u32 tile = 0; tile < walk_.n_asked; tile += QueryRanks::kTile) {
      const u32 size = std::min(QueryRanks::kTile, walk_.n_asked - tile);
      QueryRanks::Rank exits[QueryRanks::kTile];
      sweep.find_exits(tile, exits);
      if (crown.is_whole_tree()) {
        std::copy_n(exits, size, leaf_of_query_ + tile);
        continue;
      }
      for (u32 first = 0; first < size; first += kStartedTogether) {
        start(std::min(kStartedTogether, size - first), [&](u32 place) {
          const Crown::Exit exit = crown.exits[exits[first + place]];
          leaf_of_query_[tile + first + place] = exit.leaf;
          return std::pair(tile + first + place, exit);
        });
      }
    }
    while (size_ > 0) pass();
  }

 private:
  static constexpr u32 kUnderWay = 192, kStartedTogether = 16;
  // A split in the crown costs about as much as a step by one query in this many.
  static constexpr u32 kCrownParts = kLanes == 16 ? 128 : 64;
  using Buffer = i32[kUnderWay + kLanes];

  // `origin(place)` gives a query and where it starts.
  void start(u32 count, auto origin) {
    while (size_ + count > kUnderWay) pass();
    const size_t row_size = walk_.keys.row_size();
    const i32* keys = walk_.keys.data();
    size_t size = size_;
    for (u32 place = 0; place < count; ++place) {
      const auto [query, from] = origin(place);
      queries_[size] = static_cast<i32>(query);
      split_numbers_[size] = from.split;
      leaves_[size] = from.leaf;
      size += from.split >= 0;
      __builtin_prefetch(keys + query * row_size);
      __builtin_prefetch(keys + query * row_size + row_size - 1);
    }
    size_ = static_cast<u32>(size);
  }

  void pass() {
    walk_.keys.queries().has_missing ? fetch<true>() : fetch<false>();
    i32* leaf_of_query = leaf_of_query_;
    for (size_t place = 0, n_ended = step(); place < n_ended; ++place) {
      leaf_of_query[ended_queries_[place]] = ended_leaves_[place];
    }
  }

  // Loads each descent's split and key.
  template <bool kTwoKeys>
  void fetch() {
    // Offsets count sides, and without missing values two sides share a key.
    constexpr size_t kBytesPerSide = kTwoKeys ? sizeof(u32) : sizeof(u32) / 2;
    const u32 side_mask = walk_.format.side_mask() - !kTwoKeys;
    const i32 sides_per_row = static_cast<i32>(walk_.keys.row_size() << !kTwoKeys);
    const auto* keys = reinterpret_cast<const unsigned char*>(walk_.keys.data());
    const PackedSplit* splits = tree_.splits.data();
    for (size_t first = 0, size = size_; first < size; first += kLanes) {
      // Spare lanes look up the root for query 0.
      const Ints within = lanes_within(static_cast<u32>(size - first));
      store(split_numbers_ + first, load(split_numbers_ + first) & within);
      store(rows_ + first, (load(queries_ + first) & within) * sides_per_row);
    }
    for (size_t first = 0, size = size_; first < size; first += kLanes) {
#pragma GCC unroll 16
      for (size_t lane = 0; lane < kLanes; ++lane) {
        const size_t place = first + lane;
        const u64 split = load_as<u64>(splits + static_cast<u32>(split_numbers_[place]));
        splits_[place] = split;
        const u32 offset = (static_cast<u32>(split) & side_mask) + static_cast<u32>(rows_[place]);
        keys_[place] = load_as<i32>(keys + offset * kBytesPerSide);
        asm("" : : : "memory");  // keeps the compiler from building vectors out of these loads
      }
    }
  }

  // Moves each descent to a child, and returns the number that have reached a leaf.
  u32 step() {
    const i32 side_bits = static_cast<i32>(walk_.format.side_bits);
    size_t n_going = 0, n_ended = 0;
    for (size_t place = 0, size = size_; place < size; place += kLanes) {
      const u32 within = bits_within(static_cast<u32>(size - place));
      const auto [link, threshold] = load_halves(splits_ + place);
      Ints key = load(keys_ + place);
      if (const u32 tied = to_bits(key == threshold) & within) [[unlikely]] {
        break_ties(place, tied);
        key = load(keys_ + place);
      }
      const Ints left = key < threshold, on_right = (link & kIntMax) >> side_bits;
      const Ints query = load(queries_ + place), leaf = load(leaves_ + place) + (on_right & left);
      const Ints split = load(split_numbers_ + place) + (left ? on_right : splat(1));
      const u32 ended = sign_bits(left ? link : on_right - 2) & within, going = ended ^ within;
      store(queries_ + n_going, set_lanes(query, going));
      store(split_numbers_ + n_going, set_lanes(split, going));
      store(leaves_ + n_going, set_lanes(leaf, going));
      store(ended_queries_ + n_ended, set_lanes(query, ended));
      store(ended_leaves_ + n_ended, set_lanes(leaf, ended));
      n_going += count_bits(going);
      n_ended += count_bits(ended);
    }
    size_ = static_cast<u32>(n_going);
    return static_cast<u32>(n_ended);
  }

  // Replaces each tied key by one that is on the right side of the threshold.
  [[gnu::noinline]] void break_ties(size_t first, u32 tied) {
    for (; tied != 0; tied &= tied - 1) {
      const size_t place = first + std::countr_zero(tied);
      if (walk_.breaks_tie_left(tree_, split_numbers_[place], queries_[place])) {
        keys_[place] = ~kIntMax;
      }
    }
  }

  const Walk& walk_;
  const StoredTree& tree_;
  i32* leaf_of_query_;
  u32 size_ = 0;
  alignas(Ints) Buffer queries_{}, split_numbers_{}, leaves_{}, rows_, keys_;
  alignas(Ints) Buffer ended_queries_, ended_leaves_;
  alignas(Ints) u64 splits_[kUnderWay];
};

inline void walk_each_tree(const Walk& walk) {
  for (size_t index = 0; index < walk.n_trees; ++index) {
    i32* leaf_of_query = walk.leaves + index * walk.keys.queries().size;
    if (walk.trees[index].splits.empty()) {
      for (u32 place = 0; place < walk.n_asked; ++place) leaf_of_query[walk.asked[place]] = 0;
      continue;
    }
    TreeWalker walker(walk, walk.trees[index], leaf_of_query);
    walk.ranks ? walker.walk_from_crown() : walker.walk_from_root();
  }
}

}  // namespace pasr::PASR_PATH
