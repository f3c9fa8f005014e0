// Sums shallow trees by trying every query at every split, a vector at a time. boosting.cpp has the
// scalar twin.
#pragma once

#include "lanes.hpp"

namespace pasr::PASR_PATH {

template <u32 kDepth, bool kHasMissing>
class ShallowSweep {
 public:
  static constexpr u32 kWidth = kLanes / 2, kVectors = 4, kQueries = kVectors * kWidth;

  // `columns` has `stride` values for each feature.
  static void add(const ShallowTrees<const double, const u32>& trees, size_t n_trees,
                  const double* columns, size_t stride, double* sums) {
    Doubles totals[kVectors];
    for (u32 vector = 0; vector < kVectors; ++vector) {
      totals[vector] = load_as<Doubles>(sums + vector * kWidth);
    }
    ShallowSweep sweep{trees.codes, trees.thresholds, trees.values, columns, stride};
    for (size_t tree = 0; tree < n_trees; ++tree) {
      Doubles found[kVectors];
      sweep.values_under<0>(found);
#pragma GCC unroll 4
      for (u32 vector = 0; vector < kVectors; ++vector) totals[vector] += found[vector];
      sweep.codes += kSplits;
      sweep.thresholds += kSplits;
      sweep.values += kSplits + 1;
    }
    for (u32 vector = 0; vector < kVectors; ++vector) store(sums + vector * kWidth, totals[vector]);
  }

  const u32* codes;
  const double *thresholds, *values, *columns;
  size_t stride;

 private:
  static constexpr u32 kSplits = (1u << kDepth) - 1;

  template <u32 kNode>
  [[gnu::always_inline]] void values_under(Doubles* found) const {
    if constexpr (kNode >= kSplits) {
#pragma GCC unroll 4
      for (u32 vector = 0; vector < kVectors; ++vector) {
        found[vector] = values[kNode - kSplits] - Doubles{};
      }
    } else {
      Doubles left[kVectors];
      values_under<2 * kNode + 1>(left);
      values_under<2 * kNode + 2>(found);
      const double* column = columns + codes[kNode] / 2 * stride;
      const Doubles threshold = thresholds[kNode] - Doubles{};
      const i64 missing_goes_left = -static_cast<i64>(codes[kNode] & 1);
#pragma GCC unroll 4
      for (u32 vector = 0; vector < kVectors; ++vector) {
        const Doubles value = load_as<Doubles>(column + vector * kWidth);
        found[vector] = threshold >= value ? left[vector] : found[vector];
        if constexpr (kHasMissing) {
          found[vector] = ((value != value) & missing_goes_left) ? left[vector] : found[vector];
        }
      }
    }
  }
};

// For trees of at most kDepth levels.
template <u32 kDepth>
u32 sweep_trees(const ShallowTrees<const double, const u32>& trees, size_t n_trees,
                const Queries& queries, u32 begin, u32 end, double* sums) {
  if constexpr (kDepth > 0) {
    if (trees.depth < kDepth)
      return sweep_trees<kDepth - 1>(trees, n_trees, queries, begin, end, sums);
  }
  const auto add =
      queries.has_missing ? ShallowSweep<kDepth, true>::add : ShallowSweep<kDepth, false>::add;
  constexpr u32 kQueries = ShallowSweep<kDepth, true>::kQueries;
  if (n_trees < queries.n_features) {
    for (; begin + kQueries <= end; begin += kQueries) {
      add(trees, n_trees, queries.data + begin, queries.size, sums + begin);
    }
  }
  if (begin + kQueries > end) return begin;
  // Columns of the queries are far apart and may compete for the cache; a compact copy does not.
  std::vector<double> space(size_t{queries.n_features} * kQueries + 8);
  double* tile = space.data() + (-reinterpret_cast<uintptr_t>(space.data()) % 64) / sizeof(double);
  for (; begin + kQueries <= end; begin += kQueries) {
    for (u32 feature = 0; feature < queries.n_features; ++feature) {
      std::copy_n(queries.column(feature) + begin, kQueries, tile + size_t{feature} * kQueries);
    }
    add(trees, n_trees, tile, kQueries, sums + begin);
  }
  return begin;
}

}  // namespace pasr::PASR_PATH
