// Each query's place in the order of each feature, in 16 bits. It takes a sort, but a comparison
// with any threshold is then exact on lanes half as wide as a key's.
#pragma once

#include <memory>
#include <vector>

#include "../tree.hpp"
#include "../workers.hpp"

namespace pasr {

// Queries are ranked from 1 within a block, and laid out tile by tile. A tile has a run of ranks
// for each key in a row of QueryKeys, in which a missing value is likewise the highest or lowest.
class QueryRanks {
 public:
  using Rank = short;
  static constexpr u32 kTile = 512, kBlock = 63 * kTile;

  QueryRanks(const Queries& queries, Workers& workers);

  size_t tile_bytes() const { return runs_per_tile_ * sizeof(Run); }
  // The tile that starts at `query`.
  const Rank* tile(size_t query) const { return &runs_[query / kTile * runs_per_tile_].ranks[0]; }
  size_t place_in_tile(u32 side) const { return size_t{side >> !queries_.has_missing} * kTile; }

  // For each split, the highest rank that it sends left in the block that starts at `query`.
  void find_limits(const std::vector<Split>& splits, size_t query, u32* limits) const;

 private:
  struct alignas(64) Run {
    Rank ranks[kTile];
  };

  Queries queries_;
  size_t n_features_, runs_per_tile_;
  std::unique_ptr<Run[]> runs_;
  // For each block and feature, the values by rank, as rank_values gives them.
  std::vector<std::vector<double>> values_;
};

}  // namespace pasr
