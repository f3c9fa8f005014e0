#include "walk.hpp"

#include <algorithm>

namespace pasr {

namespace {

// With fewer queries, descents of several trees have to overlap.
constexpr u32 kFewestForVectors = 64;

// One less than the value's ordered bits, so that a value equal to a short threshold is no tie.
i32 key_of(double value, i32 if_missing) {
  return value == value ? static_cast<i32>((ordered_bits(value) - 1) >> 32) : if_missing;
}

template <bool kWide>
class PortableWalk {
 public:
  explicit PortableWalk(const Walk& walk) : walk_(walk) {}

  void run() {
    Descent descents[kUnderWay];
    Descent* end = descents;
    while (end < descents + kUnderWay && start(*end)) ++end;
    const LinkFormat format = walk_.format;
    const u32 side_mask = format.side_mask(), side_shift = walk_.keys.side_shift();
    while (end > descents) {
      for (Descent* at = descents; at < end; ++at) {
        const PackedSplit split = *at->split;
        const i32 key = at->keys[(split.link & side_mask) >> side_shift];
        u32 left = 0 - static_cast<u32>(key < split.threshold);
        if (key == split.threshold) [[unlikely]] {
          left = 0 - static_cast<u32>(walk_.breaks_tie_left(tree_of(*at), number(*at), at->query));
        }
        const u32 on_right =
            kWide ? tree_of(*at).right_leaves[number(*at)] : format.right_leaves(split.link);
        at->leaf += on_right & left;
        at->split += 1 + ((on_right - 1) & left);
        __builtin_prefetch(at->split);
        // The top bit says whether the child is a leaf.
        if (((split.link & left) | ((on_right - 2) & ~left)) & LinkFormat::kLeftIsLeaf) {
          answer(at->tree, at->query) = static_cast<i32>(at->leaf);
          if (!start(*at)) *at = *--end;
        }
      }
    }
  }

 private:
  static constexpr u32 kUnderWay = 24;

  struct Descent {
    const PackedSplit* split;
    const i32* keys;
    u32 leaf;  // the first under `split`
    u32 tree, query;
  };

  const StoredTree& tree_of(const Descent& at) const { return walk_.trees[at.tree]; }
  size_t number(const Descent& at) const { return at.split - tree_of(at).splits.data(); }
  i32& answer(size_t tree, u32 query) const {
    return walk_.leaves[tree * walk_.keys.queries().size + query];
  }

  // Returns false if no descent is left to start.
  bool start(Descent& descent) {
    for (; tree_ < walk_.n_trees; ++tree_, n_started_ = 0) {
      const std::vector<PackedSplit>& splits = walk_.trees[tree_].splits;
      while (n_started_ < walk_.n_asked) {
        const u32 query = walk_.asked[n_started_++];
        const i32* keys = walk_.keys.data() + size_t{query} * walk_.keys.row_size();
        descent = {splits.data(), keys, 0, tree_, query};
        if (!splits.empty()) return true;
        answer(tree_, query) = 0;
      }
    }
    return false;
  }

  const Walk& walk_;
  u32 tree_ = 0, n_started_ = 0;
};

}  // namespace

QueryKeys::QueryKeys(const Queries& queries, Workers& workers)
    : queries_(queries),
      row_size_(queries.n_features << queries.has_missing),
      keys_(new i32[size_t{row_size_} * queries.size]) {
  constexpr u32 kPerTask = 256;
  workers.run((queries.size + kPerTask - 1) / kPerTask, [&](size_t task, u32) {
    const size_t begin = task * kPerTask, end = std::min<size_t>(queries.size, begin + kPerTask);
    const size_t row_size = row_size_;
    const bool has_missing = queries.has_missing;
    for (u32 feature = 0; feature < queries.n_features; ++feature) {
      const double* values = queries.column(feature);
      i32* keys = keys_.get() + (feature << has_missing);
      for (size_t query = begin; query < end; ++query) {
        keys[query * row_size] = key_of(values[query], std::numeric_limits<i32>::max());
        if (has_missing)
          keys[query * row_size + 1] = key_of(values[query], std::numeric_limits<i32>::min());
      }
    }
  });
}

void find_leaves(const Walk& walk, [[maybe_unused]] VectorPath path) {
  if (walk.format.is_wide) return PortableWalk<true>(walk).run();
  const size_t n_keys = size_t{walk.keys.row_size()} * walk.keys.queries().size;
  if (walk.n_asked >= kFewestForVectors && n_keys < 1u << 30) {
#if defined(__x86_64__)
    if (path == VectorPath::kAvx512) return find_leaves_avx512(walk);
    if (path == VectorPath::kAvx2) return find_leaves_avx2(walk);
#endif
    if (walk.ranks) return find_leaves_baseline(walk);
  }
  PortableWalk<false>(walk).run();
}

}  // namespace pasr
