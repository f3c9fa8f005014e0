// A part is 64-bit words: the batch's fingerprint, the first tree, the number of trees, each array
// of each tree as its length and its padded contents, and a checksum of all that.
#include "parts.hpp"

#include <algorithm>
#include <cmath>

namespace pasr {

namespace {

using Bytes = std::span<const unsigned char>;

constexpr u64 kFormatVersion = 1;
constexpr char kDamaged[] = "the part is damaged; grow it again";

size_t padded(size_t n_bytes) { return (n_bytes + sizeof(u64) - 1) / sizeof(u64) * sizeof(u64); }

// Each step can be undone, so a change to any one word changes the result.
u64 checksum(u64 sum, const void* data, size_t n_bytes) {
  const auto* bytes = static_cast<const unsigned char*>(data);
  const auto add = [&](size_t at, size_t size) {
    u64 word = 0;
    std::memcpy(&word, bytes + at, size);
    sum = std::rotl((sum ^ word) * 0x9e3779b97f4a7c15ULL, 29);
  };
  size_t at = 0;
  for (; at + sizeof(u64) <= n_bytes; at += sizeof(u64)) add(at, sizeof(u64));
  if (at < n_bytes) add(at, n_bytes - at);
  return derive(sum, n_bytes);
}

// Of everything that the trees depend on. X is represented by a few of its rows.
u64 fingerprint(const Engine& engine, const ForestBatch& batch) {
  constexpr u32 kRowsLookedAt = 64;
  const RankedMatrix& matrix = engine.matrix();
  const Procedure& how = engine.procedure();
  u64 sum = kFormatVersion;
  for (const u64 setting : std::initializer_list<u64>{
           matrix.n_rows(), batch.n_trees, batch.forests_per_outcome,
           static_cast<u64>(how.split_kind), static_cast<u64>(how.leaf_kind), how.n_classes,
           how.n_samples, how.bootstrap, std::bit_cast<u64>(how.honesty_fraction), how.max_features,
           how.min_samples_split, how.min_samples_leaf, how.max_depth, how.random_splits,
           how.ranger_rules, how.split_stream, how.wide_links, how.n_delegates,
           how.n_group_draws}) {
    sum = derive(sum, setting);
  }
  const auto add = [&](const auto&... arrays) {
    ((sum = checksum(sum, arrays.data(), arrays.size() * sizeof(arrays[0]))), ...);
  };
  add(how.times, how.groups, how.pool, how.draw_weights, how.row_weights, batch.keys,
      std::span(batch.outcomes, batch.n_outcomes() * batch.n_columns * matrix.n_rows()));
  for (u32 feature = 0; feature < matrix.n_features(); ++feature) {
    const RankedColumn& column = matrix.column(feature);
    for (u32 row = 0; row < matrix.n_rows(); row += 1 + matrix.n_rows() / kRowsLookedAt) {
      const i32 rank = column.rank(row);
      sum = derive(derive(sum, rank), std::bit_cast<u64>(column.values[rank]));
    }
  }
  return sum;
}

void write(std::vector<unsigned char>& part, const void* data, size_t n_bytes) {
  const auto* bytes = static_cast<const unsigned char*>(data);
  part.insert(part.end(), bytes, bytes + n_bytes);
  part.resize(padded(part.size()));
}

void write_word(std::vector<unsigned char>& part, u64 word) { write(part, &word, sizeof word); }

void read(Bytes& rest, void* to, size_t n_bytes) {
  require(padded(n_bytes) <= rest.size(), kDamaged);
  if (n_bytes > 0) std::memcpy(to, rest.data(), n_bytes);
  rest = rest.subspan(padded(n_bytes));
}

u64 read_word(Bytes& rest) {
  u64 word;
  read(rest, &word, sizeof word);
  return word;
}

// Every descent has to end at a leaf that exists.
void check_splits(const StoredTree& tree, const Engine& engine) {
  const LinkFormat& format = engine.link_format();
  const size_t n_splits = tree.splits.size();
  require(n_splits < kMaxRows && tree.right_leaves.size() == (format.is_wide ? n_splits : 0) &&
              (tree.threshold_lows.empty() || tree.threshold_lows.size() == n_splits),
          kDamaged);
  const auto on_right = [&](size_t index) {
    return format.is_wide ? tree.right_leaves[index] : format.right_leaves(tree.splits[index].link);
  };
  visit_splits(n_splits, on_right, [&](size_t index, u32 on_left) {
    const u32 link = tree.splits[index].link;
    require((link & format.side_mask()) / 2 < engine.matrix().n_features() &&
                (link >= LinkFormat::kLeftIsLeaf) == (on_left == 1),
            kDamaged);
  });
}

void check_members(const StoredTree& tree, const Engine& engine) {
  const std::vector<double>& values = tree.leaves.leaf_values;
  require(tree.leaves.leaf_ends.size() == tree.n_leaves(), kDamaged);
  u32 begin = 0;
  for (const u32 end : tree.leaves.leaf_ends) {
    require(end > begin && end % 2 == 0, kDamaged);
    begin = end;
  }
  require(begin == values.size(), kDamaged);
  const bool lists_rows = engine.procedure().leaf_kind == LeafKind::kRows;
  for (size_t at = 0; at < values.size(); at += 2) {
    const double item = values[at];
    require(lists_rows ? item >= 0 && item < engine.matrix().n_rows() : std::isfinite(item),
            kDamaged);
  }
}

void check_leaves(const StoredTree& tree, const Engine& engine, const CommonLeaves& common) {
  const size_t width = engine.leaf_width(), n_values = tree.leaves.leaf_values.size();
  require(tree.leaves.leaf_delegates.size() == tree.n_leaves() * engine.procedure().n_delegates,
          kDamaged);
  if (tree.leaf_codes.empty()) {
    if (width == 0) return check_members(tree, engine);
    return require(n_values == tree.n_leaves() * width, kDamaged);
  }
  const LeafReader reader = tree.reader(common);
  require(common.size() > 0 && reader.code_bytes >= 1 && reader.code_bytes <= sizeof(u32) &&
              tree.leaf_codes.size() == tree.n_leaves() * reader.code_bytes + sizeof(u32) - 1,
          kDamaged);
  u32 highest = 0;
  for (size_t leaf = 0; leaf < tree.n_leaves(); ++leaf) {
    highest = std::max(highest, reader.code(leaf));
  }
  require(highest < common.size() + n_values / width, kDamaged);
}

}  // namespace

std::vector<unsigned char> grow_part(const Engine& engine, const ForestBatch& batch, size_t first,
                                     size_t count, Workers& workers) {
  const size_t total = batch.keys.size() * batch.n_trees;
  require(first <= total && count <= total - first, "the part's trees are out of range");
  const std::unique_ptr<StoredForests> grown = engine.store(batch, first, count, SIZE_MAX, workers);
  std::vector<unsigned char> part;
  part.reserve(grown->n_bytes() + 4 * sizeof(u64));
  for (const u64 word : {fingerprint(engine, batch), u64{first}, u64{count}}) {
    write_word(part, word);
  }
  for (StoredTree& tree : grown->trees) {
    StoredTree::for_each_array(tree, [&](const auto& array) {
      write_word(part, array.size());
      write(part, array.data(), array.size() * sizeof(array[0]));
    });
    tree = {};
  }
  write_word(part, checksum(0, part.data(), part.size()));
  return part;
}

PartCollector::PartCollector(const Engine& engine, const ForestBatch& batch)
    : engine_(engine),
      forests_(engine.make_room(batch, batch.keys.size() * batch.n_trees)),
      fingerprint_(fingerprint(engine, batch)),
      has_come_(forests_->trees.size()),
      n_missing_(has_come_.size()) {}

void PartCollector::take(Bytes part, Workers& workers) {
  require(part.size() >= sizeof(u64), kDamaged);
  Bytes rest = part.first(part.size() - sizeof(u64)), last = part.last(sizeof(u64));
  const u64 sum = checksum(0, rest.data(), rest.size());
  const u64 batch = read_word(rest), first = read_word(rest), count = read_word(rest);
  require(batch == fingerprint_,
          "the part is not of these forests: the data, design, keys and version must be the same");
  require(first <= has_come_.size() && count <= has_come_.size() - first, kDamaged);
  std::vector<StoredTree> trees(count);
  for (StoredTree& tree : trees) {
    StoredTree::for_each_array(tree, [&](auto& array) {
      const u64 size = read_word(rest);
      require(size <= rest.size() / sizeof(array[0]), kDamaged);
      array.resize(size);
      read(rest, array.data(), size * sizeof(array[0]));
    });
  }
  workers.run(count, [&](size_t index, u32) {
    check_splits(trees[index], engine_);
    check_leaves(trees[index], engine_, forests_->common);
  });
  // The checks above keep the engine safe whatever the bytes; this one notices a changed number.
  require(rest.empty() && read_word(last) == sum, "the part fails its checksum; grow it again");
  for (size_t index = 0; index < count; ++index) {
    if (has_come_[first + index]) continue;
    forests_->trees[first + index] = std::move(trees[index]);
    has_come_[first + index] = true;
    --n_missing_;
  }
}

}  // namespace pasr
