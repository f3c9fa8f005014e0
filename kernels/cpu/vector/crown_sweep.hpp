// Sends a tile of queries through a crown, with one comparison for each split and no lookup.
//
// Splits are swept from the bottom up. Each query holds the exit that it would take from the split
// last swept. A split chooses between its children's exits, and a left child's wait on a stack.
#pragma once

#include "lanes.hpp"

namespace pasr::PASR_PATH {

class CrownSweep {
 public:
  using Rank = QueryRanks::Rank;

  CrownSweep(const Crown& crown, const QueryRanks& ranks) : crown_(crown), ranks_(ranks) {
    const std::vector<Split>& splits = crown.splits;
    const std::vector<u32>& first_exits = crown.first_exits;
    size_t n_waiting = 0, most_waiting = 0;
    for (size_t index = splits.size(); index-- > 0;) {
      const u32 on_right = splits[index].right_leaves, left_exit = first_exits[index] + on_right;
      const size_t next = index + on_right;
      const bool splits_left = next < splits.size() && first_exits[next] == left_exit;
      const Shape shape = on_right > 1 ? (splits_left ? kTwoSplits : kExitOnLeft)
                                       : (splits_left ? kExitOnRight : kTwoExits);
      steps_.push_back({static_cast<u32>(ranks.place_in_tile(splits[index].side())), shape,
                        twice(first_exits[index]), twice(left_exit), 0});
      n_waiting = n_waiting + (shape == kTwoExits) - (shape == kTwoSplits);
      most_waiting = std::max(most_waiting, n_waiting);
    }
    stack_.resize(most_waiting);
  }

  // Tiles must be taken in order. `exits` has room for a tile.
  void find_exits(size_t first_query, Rank* exits) {
    if (first_query % QueryRanks::kBlock == 0) prepare_block(first_query);
    const Rank* tile = ranks_.tile(first_query);
    // The next tile is fetched meanwhile, a line for each step.
    const size_t tile_bytes = ranks_.tile_bytes();
    uintptr_t ahead = reinterpret_cast<uintptr_t>(tile) + tile_bytes;
    const uintptr_t last_ahead = ahead + tile_bytes - 1;
    for (u32 first = 0; first < QueryRanks::kTile; first += kVectors * kShorts) {
      Shorts held[kVectors] = {};
      Waiting* top = stack_.data();
      for (const Step& step : steps_) {
        __builtin_prefetch(reinterpret_cast<const void*>(std::min(ahead, last_ahead)));
        ahead += 64;
        const Rank* ranks = tile + step.place_in_tile + first;
        if (step.shape == kTwoExits) {
          take<kTwoExits>(step, ranks, held, top++);
        } else if (step.shape == kTwoSplits) {
          take<kTwoSplits>(step, ranks, held, --top);
        } else if (step.shape == kExitOnLeft) {
          take<kExitOnLeft>(step, ranks, held, top);
        } else {
          take<kExitOnRight>(step, ranks, held, top);
        }
      }
#pragma GCC unroll 16
      for (u32 vector = 0; vector < kVectors; ++vector) {
        store(exits + first + vector * kShorts, held[vector]);
      }
    }
  }

 private:
  static constexpr u32 kShorts = 2 * kLanes,
                       kVectors = kLanes == 16 ? 16 : 8;  // half of the registers

  // What a split's children are.
  enum Shape { kTwoExits, kTwoSplits, kExitOnLeft, kExitOnRight };

  struct Step {
    u32 place_in_tile;
    Shape shape;
    i32 right_exit, left_exit, limit;
  };

  struct alignas(64) Waiting {
    Rank exits[kVectors * kShorts];
  };

  // A word is quicker to broadcast than a half.
  static i32 twice(u32 number) { return static_cast<i32>(number * 0x10001); }

  template <Shape kShape>
  [[gnu::always_inline]] static void take(const Step& step, const Rank* ranks, Shorts* held,
                                          Waiting* waiting) {
    // Otherwise the compiler compares before it branches on the shape, and the masks spill.
    asm volatile("" : "+r"(ranks));
    const Shorts limit = (Shorts)splat(step.limit);
    Shorts right = (Shorts)splat(step.right_exit), left = (Shorts)splat(step.left_exit);
#pragma GCC unroll 16
    for (u32 vector = 0; vector < kVectors; ++vector) {
      const u32 place = vector * kShorts;
      if constexpr (kShape == kTwoExits) store(waiting->exits + place, held[vector]);
      if constexpr (kShape == kTwoSplits) left = load_as<Shorts>(waiting->exits + place);
      if constexpr (kShape == kExitOnRight) left = held[vector];
      if constexpr (kShape == kTwoSplits || kShape == kExitOnLeft) right = held[vector];
      held[vector] = load_as<Shorts>(ranks + place) > limit ? right : left;
    }
  }

  void prepare_block(size_t first_query) {
    u32 limits[Crown::kMostSplits];
    ranks_.find_limits(crown_.splits, first_query, limits);
    for (size_t index = 0, size = steps_.size(); index < size; ++index) {
      steps_[index].limit = twice(limits[size - 1 - index]);
    }
  }

  const Crown& crown_;
  const QueryRanks& ranks_;
  std::vector<Step> steps_;
  std::vector<Waiting> stack_;
};

}  // namespace pasr::PASR_PATH
