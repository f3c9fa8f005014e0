#include "neighbourhoods.hpp"

#include <algorithm>
#include <cstring>

#include "leaves/delegates_leaf.hpp"

namespace pasr {

Neighbourhoods::Neighbourhoods(const DelegateBatch& batch)
    : batch_(batch),
      n_trees_(batch.n_trees - batch.n_left_out),
      n_words_(n_trees_ * batch.n_delegates),
      n_pairs_(0.5 * n_words_ * (n_words_ - batch.trees_per_outcome * batch.n_delegates)),
      words_(kQueriesAtOnce * n_words_),
      matches_(n_words_),
      tallies_(batch.n_rows) {}

// Copies each query's words together, and returns the highest row among them. `kDelegates` restates
// their number for the compiler, unless it is 0.
template <size_t kDelegates>
u32 Neighbourhoods::transpose(size_t first, size_t n_queries) {
  constexpr size_t kTreesAtOnce = 16;
  const size_t n_delegates = kDelegates ? kDelegates : batch_.n_delegates;
  const size_t tree_stride = batch_.n_queries * n_delegates;
  for (size_t tree = 0, n_trees; tree < n_trees_; tree += n_trees) {
    const bool is_before = tree < batch_.first_left_out;
    n_trees = std::min(kTreesAtOnce, (is_before ? batch_.first_left_out : n_trees_) - tree);
    const u32* words = batch_.words + (is_before ? tree : tree + batch_.n_left_out) * tree_stride;
    for (size_t query = 0; query < n_queries; ++query) {
      const u32* from = words + (first + query) * n_delegates;
      u32* to = words_.data() + query * n_words_ + tree * n_delegates;
      for (size_t next = 0; next < n_trees; ++next) {
        std::memcpy(to + next * n_delegates, from + next * tree_stride, n_delegates * sizeof(u32));
      }
    }
  }
  u32 highest_row = 0;
  for (const u32 word : words_) highest_row = std::max(highest_row, delegate_row(word));
  return highest_row;
}

void Neighbourhoods::describe(size_t first, double* shared, double* by_column) {
  const size_t n_queries = std::min(kQueriesAtOnce, batch_.n_queries - first);
  const size_t n_words = n_words_;
  const u32 highest_row = batch_.n_delegates == 1   ? transpose<1>(first, n_queries)
                          : batch_.n_delegates == 4 ? transpose<4>(first, n_queries)
                                                    : transpose<0>(first, n_queries);
  require(highest_row < batch_.n_rows, "a delegate is not a row of X");

  for (size_t query = 0; query < n_queries; ++query) {
    const u32* words = words_.data() + query * n_words;
    describe_rows(words, shared + first + query);
    for (size_t column = 0; column < batch_.width; ++column) {
      describe_column(words, column, by_column + column * batch_.n_queries + first + query);
    }
  }
}

void Neighbourhoods::describe_rows(const u32* words, double* shared) {
  const size_t n_words = n_words_, group = batch_.trees_per_outcome * batch_.n_delegates;
  Tally* tallies = tallies_.data();
  float* matches = matches_.data();
  double overlap = 0, shared_rows = 0, inverse_size = 0;
  u64 size_codes = 0;
  for (size_t begin = 0; begin < n_words; begin += group) {
    float group_overlap = 0, group_rows = 0;
    for (size_t at = begin; at < begin + group; ++at) {
      const Tally earlier = tallies[delegate_row(words[at])];
      group_overlap += matches[at] = earlier.count;
      group_rows += earlier.sizes * delegate_leaf_size(words[at]);
    }
    overlap += group_overlap;
    shared_rows += group_rows;
    for (size_t at = begin; at < begin + group; ++at) {
      Tally& tally = tallies[delegate_row(words[at])];
      tally = {tally.count + 1, tally.sizes + delegate_leaf_size(words[at])};
    }
  }
  for (size_t at = 0; at < n_words; ++at) tallies[delegate_row(words[at])] = {};
  for (size_t at = 0; at < n_words; at += batch_.n_delegates) {
    inverse_size += 1 / delegate_leaf_size(words[at]);
    size_codes += words[at] >> kDelegateRowBits;
  }

  const size_t stride = batch_.n_queries;
  shared[kOverlap * stride] = overlap / n_pairs_;
  shared[kSharedRows * stride] = shared_rows / n_pairs_;
  shared[kInverseSize * stride] = inverse_size / n_trees_;
  shared[kSizeDoublings * stride] =
      static_cast<double>(size_codes) / (n_trees_ << kSizeMantissaBits);
}

void Neighbourhoods::describe_column(const u32* words, size_t column, double* found) const {
  const size_t n_words = n_words_, n_delegates = batch_.n_delegates, width = batch_.width;
  const RowLaw* laws = batch_.laws + column;
  // Offsets from the first delegate keep a small spread accurate at any level.
  const float origin = laws[delegate_row(words[0]) * width].signal;
  double reuse = 0, noise = 0, total = 0, squares = 0, tree_squares = 0;
  for (size_t begin = 0; begin < n_words; begin += n_delegates) {
    double of_tree = 0;
    for (size_t at = begin; at < begin + n_delegates; ++at) {
      const RowLaw law = laws[delegate_row(words[at]) * width];
      const double offset = law.signal - origin;
      reuse += double{matches_[at]} * law.noise;
      noise += law.noise;
      of_tree += offset;
      squares += offset * offset;
    }
    total += of_tree;
    tree_squares += of_tree * of_tree;
  }
  const double mean = total / n_words;
  const size_t stride = width * batch_.n_queries;
  found[kReuse * stride] = reuse / n_pairs_;
  found[kNoise * stride] = noise / n_words;
  found[kTreeSpread * stride] = std::max(tree_squares / (n_words * n_delegates) - mean * mean, 0.0);
  found[kSignalSpread * stride] = std::max(squares / n_words - mean * mean, 0.0);
}

}  // namespace pasr
