// Sends a tile of queries through a crown with no lookup and no branch.
//
// Each query holds the first exit under the node that it has reached. Splits are swept in their
// order, and one moves a query if the query holds the split's own first exit and goes left.
#pragma once

#include "lanes.hpp"

namespace pasr::PASR_PATH {

class CrownSweep {
 public:
  using Rank = QueryRanks::Rank;

  CrownSweep(const Crown& crown, const QueryRanks& ranks)
      : crown_(crown), ranks_(ranks), steps_(crown.splits.size()) {}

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
      for (const Step& step : steps_) {
        __builtin_prefetch(reinterpret_cast<const void*>(std::min(ahead, last_ahead)));
        ahead += 64;
        const Shorts here = (Shorts)splat(step.first_exit), left = (Shorts)splat(step.left_exit);
        const Shorts limit = (Shorts)splat(step.limit);
        const Rank* ranks = tile + step.place_in_tile + first;
#pragma GCC unroll 8
        for (u32 vector = 0; vector < kVectors; ++vector) {
          const Shorts rank = load_as<Shorts>(ranks + vector * kShorts);
          held[vector] = replace_if_within(held[vector], here, left, rank, limit);
        }
      }
#pragma GCC unroll 8
      for (u32 vector = 0; vector < kVectors; ++vector) {
        store(exits + first + vector * kShorts, held[vector]);
      }
    }
  }

 private:
  static constexpr u32 kShorts = 2 * kLanes, kVectors = 8;

  // A word holds its number twice, since a word is quicker to broadcast than a half.
  struct Step {
    size_t place_in_tile;
    i32 first_exit, left_exit, limit;
  };

  void prepare_block(size_t first_query) {
    const auto twice = [](u32 number) { return static_cast<i32>(number * 0x10001); };
    u32 limits[Crown::kMostSplits];
    ranks_.find_limits(crown_.splits, first_query, limits);
    for (size_t index = 0; index < steps_.size(); ++index) {
      const Split& split = crown_.splits[index];
      const u32 first_exit = crown_.first_exits[index];
      steps_[index] = {ranks_.place_in_tile(split.side()), twice(first_exit),
                       twice(first_exit + split.right_leaves), twice(limits[index])};
    }
  }

  const Crown& crown_;
  const QueryRanks& ranks_;
  std::vector<Step> steps_;
};

}  // namespace pasr::PASR_PATH
