#include "query_ranks.hpp"

#include <algorithm>
#include <bit>
#include <limits>

#include "../ranking.hpp"

namespace pasr {

QueryRanks::QueryRanks(const Queries& queries, Workers& workers)
    : queries_(queries),
      n_features_(queries.n_features),
      runs_per_tile_(n_features_ << queries.has_missing),
      runs_(new Run[(queries.size + kTile - 1) / kTile * runs_per_tile_]),
      values_((queries.size + kBlock - 1) / kBlock * n_features_) {
  workers.run(values_.size(), [&](size_t task, u32) {
    const size_t first = task / n_features_ * kBlock;
    const u32 feature = static_cast<u32>(task % n_features_);
    const size_t size = std::min<size_t>(kBlock, queries.size - first);
    std::vector<u32> ranks = rank_values({queries.column(feature) + first, size}, values_[task]);
    ranks.resize((size + kTile - 1) / kTile * kTile);
    for (size_t query = 0; query < size; query += kTile) {
      Run* run =
          &runs_[(first + query) / kTile * runs_per_tile_ + (feature << queries.has_missing)];
      for (size_t place = 0; place < kTile; ++place) {
        const Rank rank = static_cast<Rank>(ranks[query + place]);
        run->ranks[place] = rank == 0 ? std::numeric_limits<Rank>::max() : rank;
      }
      if (queries.has_missing) std::copy_n(&ranks[query], kTile, run[1].ranks);
    }
  });
}

// The binary searches advance together and without branches, so that their cache misses overlap.
void QueryRanks::find_limits(const std::vector<Split>& splits, size_t query, u32* limits) const {
  const std::vector<double>* values = &values_[query / kBlock * n_features_];
  struct Search {
    const double* at;  // at most the threshold, or rank 0
    size_t n_candidates;
  };
  std::vector<Search> searches;
  searches.reserve(splits.size());
  for (const Split& split : splits) {
    searches.push_back({values[split.feature].data(), values[split.feature].size() - 1});
  }
  for (int round = std::bit_width(std::min(kBlock, queries_.size)); round > 0; --round) {
    for (size_t index = 0; index < splits.size(); ++index) {
      auto& [at, n_candidates] = searches[index];
      const size_t half = n_candidates / 2;
      at += half & (0 - static_cast<size_t>(at[half] <= splits[index].threshold));
      n_candidates -= half;
      __builtin_prefetch(at + n_candidates / 2);
    }
  }
  for (size_t index = 0; index < splits.size(); ++index) {
    limits[index] = static_cast<u32>(searches[index].at - values[splits[index].feature].data());
  }
}

}  // namespace pasr
