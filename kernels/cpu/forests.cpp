#include "forests.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <optional>

#include "leaves/leaf_summary.hpp"
#include "row_sampler.hpp"
#include "stored/walk.hpp"

namespace pasr {

namespace {

constexpr size_t kWaveBytesPerWorker = size_t{1} << 20;
constexpr u32 kFewestQueriesForCrowns = 2048;
constexpr size_t kFewestTreesPerWorker = 8;
constexpr u32 kDescentsPerTask = 1024;  // enough to be worth starting a thread for

// Grows a batch's trees, with scratch space for each worker that turns up.
class BatchGrower {
 public:
  BatchGrower(const Engine& engine, const ForestBatch& batch, Workers& workers)
      : engine_(engine),
        batch_(batch),
        workers_(workers),
        growers_(workers.size()),
        assemblers_(workers.size()) {}

  void grow(size_t index, u32 worker, const Queries& queries, Growth growth, Tree& tree,
            i32* leaf_of_query) {
    std::unique_ptr<Grower>& grower = growers_[worker];
    if (!grower) grower = make_grower({engine_.matrix(), engine_.procedure(), workers_, worker});
    const Key key = tree_key(batch_.keys[index / batch_.n_trees], index % batch_.n_trees);
    grower->grow(outcome_of(index), key, queries, growth, tree, leaf_of_query);
  }

  void assemble(size_t index, u32 worker, const SuppliedTree& supplied, Tree& tree) {
    std::unique_ptr<TreeAssembler>& assembler = assemblers_[worker];
    if (!assembler) {
      assembler =
          std::make_unique<TreeAssembler>(engine_.procedure(), engine_.matrix().n_features());
    }
    assembler->assemble(supplied, outcome_of(index), tree);
  }

  u64 n_visits() const {
    u64 total = 0;
    for (const auto& grower : growers_) total += grower ? grower->n_visits() : 0;
    return total;
  }

 private:
  Outcome outcome_of(size_t index) const {
    const size_t outcome = index / batch_.n_trees / batch_.forests_per_outcome;
    const u32 n_rows = engine_.matrix().n_rows();
    return {batch_.outcomes + outcome * batch_.n_columns * n_rows, n_rows};
  }

  const Engine& engine_;
  const ForestBatch& batch_;
  Workers& workers_;
  std::vector<std::unique_ptr<Grower>> growers_;
  std::vector<std::unique_ptr<TreeAssembler>> assemblers_;
};

// Sorting a feature of the queries costs about what one tree's crown saves.
bool crowns_pay(const Engine& engine, const Queries& queries, size_t n_trees) {
  return queries.size >= kFewestQueriesForCrowns && n_trees >= engine.matrix().n_features() &&
         !queries.training_rows && !engine.link_format().is_wide;
}

// Sends queries down stored trees, with scratch space for each worker that turns up.
class BatchWalker {
 public:
  BatchWalker(const Engine& engine, const Queries& queries, size_t n_trees, Workers& workers)
      : engine_(engine),
        path_(resolve(engine.procedure().vector_path)),
        keys_(queries, workers),
        all_queries_(queries.size),
        bags_(workers.size()) {
    std::iota(all_queries_.begin(), all_queries_.end(), 0u);
    if (crowns_pay(engine, queries, n_trees)) {
      ranks_ = std::make_unique<QueryRanks>(queries, workers);
    }
  }

  // `leaves` has a row for each tree.
  void walk(const StoredTree* trees, u32 n_trees, i32* leaves) const {
    find_leaves({engine_.link_format(), keys_, trees, n_trees, all_queries_.data(),
                 keys_.queries().size, leaves, ranks_.get()},
                path_);
  }

  // Walks only the rows that the tree did not draw.
  void walk_out_of_bag(const StoredTree& tree, Key key, u32 worker, i32* leaves) {
    const Queries& queries = keys_.queries();
    std::unique_ptr<Bag>& bag = bags_[worker];
    if (!bag) bag.reset(new Bag{{engine_.procedure(), engine_.matrix().n_rows()}, all_queries_});
    bag->sampler.count_draws(key);
    u32 *left_out = bag->left_out.data(), n_left_out = 0;
    for (u32 query = 0, size = queries.size; query < size; ++query) {
      left_out[n_left_out] = query;
      n_left_out += !bag->sampler.in_bag(queries.training_rows[query]);
    }
    std::fill_n(leaves, queries.size, kNoLeaf);
    find_leaves({engine_.link_format(), keys_, &tree, 1, left_out, n_left_out, leaves}, path_);
  }

 private:
  struct Bag {
    RowSampler sampler;
    std::vector<u32> left_out;
  };

  const Engine& engine_;
  VectorPath path_;
  QueryKeys keys_;
  std::unique_ptr<QueryRanks> ranks_;
  std::vector<u32> all_queries_;
  std::vector<std::unique_ptr<Bag>> bags_;
};

// Consecutive trees of a batch, for one worker to answer.
struct TreeRun {
  size_t first;
  u32 size;
  u32 worker;
  Tree* scratch;        // for the first tree, kept until the wave has been reduced
  i32* leaves;          // (size, n_queries), to be filled in
  TreeAnswer* answers;  // whose `tree` is to be filled in
};

struct WavePlan {
  size_t n_forests;
  u32 n_trees;
  size_t bytes_per_tree;
  size_t trees_per_task;
};

// `answer` takes a TreeRun.
template <typename Answer>
void run_waves(const WavePlan& plan, u32 n_queries, Answer answer, Reducer& reducer,
               Workers& workers) {
  const size_t n_trees = plan.n_trees, total = plan.n_forests * n_trees;
  if (total == 0 || n_queries == 0) return;
  size_t wave =
      workers.size() * std::max(kFewestTreesPerWorker, kWaveBytesPerWorker / plan.bytes_per_tree);
  if (reducer.needs_whole_forests()) wave = std::max(n_trees, wave / n_trees * n_trees);
  wave = std::min(wave, total);
  // Neighbouring slots go to different threads, which must not write to one cache line.
  struct alignas(128) Slot {
    Tree tree;
  };
  std::vector<Slot> scratch((wave - 1) / plan.trees_per_task + 1);
  std::vector<i32> leaves(wave * n_queries);
  std::vector<TreeAnswer> answers(wave);
  for (size_t slot = 0; slot < wave; ++slot)
    answers[slot].leaf_of_query = &leaves[slot * n_queries];

  const size_t n_blocks = (n_queries - 1) / kQueriesPerReduction + 1;
  for (size_t first = 0; first < total; first += wave) {
    const size_t size = std::min(wave, total - first), grain = plan.trees_per_task;
    workers.run((size - 1) / grain + 1, [&](size_t task, u32 worker) {
      const size_t slot = task * grain;
      const u32 count = static_cast<u32>(std::min(grain, size - slot));
      answer(TreeRun{first + slot, count, worker, &scratch[task].tree, &leaves[slot * n_queries],
                     &answers[slot]});
      workers.count_trees(count);
    });

    const size_t first_forest = first / n_trees, last_forest = (first + size - 1) / n_trees;
    workers.run((last_forest - first_forest + 1) * n_blocks, [&](size_t task, u32) {
      const size_t forest = first_forest + task / n_blocks;
      const size_t from = std::max(first, forest * n_trees);
      const size_t to = std::min(first + size, (forest + 1) * n_trees);
      const u32 begin = static_cast<u32>(task % n_blocks) * kQueriesPerReduction;
      reducer.add(forest, &answers[from - first], static_cast<u32>(to - from), begin,
                  std::min(n_queries, begin + kQueriesPerReduction));
    });
  }
}

}  // namespace

size_t StoredForests::n_bytes() const {
  size_t total = common.n_bytes();
  for (const StoredTree& tree : trees) total += tree.n_bytes();
  return total;
}

Engine::Engine(std::shared_ptr<const RankedMatrix> matrix, Procedure procedure)
    : matrix_(std::move(matrix)),
      procedure_(std::move(procedure)),
      link_format_(*matrix_, procedure_) {
  procedure_.check(*matrix_);
  leaf_width_ = make_leaf_summary(procedure_)->width();
}

void Engine::check(const ForestBatch& batch) const {
  require(batch.n_trees >= 1 && batch.forests_per_outcome >= 1, "a batch needs trees and forests");
  require(batch.n_columns == procedure_.n_columns(),
          "the outcomes have the wrong number of columns");
  const size_t n_outcomes = batch.n_outcomes();
  require(n_outcomes * batch.forests_per_outcome == batch.keys.size(), "each forest needs a key");
  const double* end = batch.outcomes + n_outcomes * batch.n_columns * matrix_->n_rows();
  const double n_classes = procedure_.n_classes;
  const auto allowed = [n_classes](double value) {
    if (n_classes == 0) return std::abs(value) <= 1e30;
    return value >= 0 && value < n_classes && value == static_cast<i32>(value);
  };
  require(std::all_of(batch.outcomes, end, allowed),
          "outcomes must be class codes, or finite and at most 1e30 in size");
}

void Engine::check(const Queries& queries) const {
  require(queries.size <= kMaxRows, "too many queries in one call");
  for (u32 query = 0; queries.training_rows && query < queries.size; ++query) {
    require(static_cast<u32>(queries.training_rows[query]) < matrix_->n_rows(),
            "an out-of-bag query is not a row of X");
  }
}

u64 Engine::run(const ForestBatch& batch, const Queries& queries, Reducer& reducer,
                Workers& workers) const {
  check(batch);
  check(queries);
  BatchGrower grower(*this, batch, workers);
  const size_t n_leaves = std::min(queries.size, procedure_.n_samples);
  const size_t n_values = leaf_width_ ? n_leaves * leaf_width_ : size_t{2} * procedure_.n_samples;
  const size_t bytes_per_tree = 256 + queries.size * sizeof(i32) + n_values * sizeof(double);
  // So many queries reach nearly every node, and are quicker walked than partitioned.
  std::optional<BatchWalker> walker;
  const size_t n_trees = batch.keys.size() * batch.n_trees;
  if (queries.size / 2 >= procedure_.n_samples && crowns_pay(*this, queries, n_trees)) {
    walker.emplace(*this, queries, n_trees, workers);
  }
  const auto answer = [&](const TreeRun& run) {
    if (walker) {
      grower.grow(run.first, run.worker, Queries{}, Growth::kWhole, *run.scratch, nullptr);
      const StoredTree packed = pack_splits(run.scratch->splits, link_format_);
      walker->walk(&packed, 1, run.leaves);
    } else {
      grower.grow(run.first, run.worker, queries, Growth::kTowardQueries, *run.scratch, run.leaves);
    }
    run.answers->tree = {run.scratch};
  };
  run_waves({batch.keys.size(), batch.n_trees, bytes_per_tree, 1}, queries.size, answer, reducer,
            workers);
  return grower.n_visits();
}

void Engine::run(const StoredForests& forests, const Queries& queries, Reducer& reducer,
                 Workers& workers) const {
  check(queries);
  BatchWalker walker(*this, queries, forests.trees.size(), workers);
  const auto answer = [&](const TreeRun& run) {
    const StoredTree* trees = &forests.trees[run.first];
    if (!queries.training_rows) walker.walk(trees, run.size, run.leaves);
    for (size_t place = 0; place < run.size; ++place) {
      if (queries.training_rows) {
        const size_t index = run.first + place;
        const Key key = tree_key(forests.keys[index / forests.n_trees], index % forests.n_trees);
        walker.walk_out_of_bag(trees[place], key, run.worker, run.leaves + place * queries.size);
      }
      run.answers[place].tree = trees[place].reader(forests.common);
    }
  };
  const size_t trees_per_task = 1 + kDescentsPerTask / (queries.size + 1);
  run_waves(
      {forests.keys.size(), forests.n_trees, 128 + queries.size * sizeof(i32), trees_per_task},
      queries.size, answer, reducer, workers);
}

std::unique_ptr<StoredForests> Engine::make_room(const ForestBatch& batch, size_t count) const {
  check(batch);
  const Outcome outcome{batch.outcomes, matrix_->n_rows()};
  return std::make_unique<StoredForests>(
      StoredForests{std::vector<StoredTree>(count), batch.keys, batch.n_trees,
                    batch.n_outcomes() == 1 ? CommonLeaves(procedure_, outcome) : CommonLeaves()});
}

std::unique_ptr<StoredForests> Engine::store(const ForestBatch& batch, size_t first, size_t count,
                                             size_t max_bytes, Workers& workers) const {
  check(batch);
  if (count > max_bytes / sizeof(StoredTree)) return nullptr;
  std::unique_ptr<StoredForests> forests = make_room(batch, count);
  if (forests->common.n_bytes() > max_bytes) return nullptr;
  max_bytes -= forests->common.n_bytes();
  BatchGrower grower(*this, batch, workers);
  std::vector<Tree> scratch(workers.size());
  std::atomic<size_t> n_bytes{0}, n_grown{0};
  std::atomic<bool> too_large{false};
  const auto keep = [&](size_t index, u32 worker, const SuppliedTree* supplied) {
    if (too_large) return;
    Tree tree = std::move(scratch[worker]);
    if (supplied) {
      grower.assemble(first + index, worker, *supplied, tree);
    } else {
      grower.grow(first + index, worker, Queries{}, Growth::kWhole, tree, nullptr);
    }
    const StoredTree& stored = forests->trees[index] =
        pack_tree(tree, link_format_, forests->common);
    // Trees are alike in size, so a few of them tell whether all will fit.
    const size_t bytes_so_far = n_bytes += stored.n_bytes(), grown = ++n_grown;
    const bool telling = grown >= kFewestTreesPerWorker && bytes_so_far / grown > max_bytes / count;
    if (bytes_so_far > max_bytes || telling) too_large = true;
    scratch[worker] = std::move(tree);
    workers.count_trees(1);
  };
  if (batch.supplier && count > 0) {
    batch.supplier(first, count, workers.size(), [&](std::span<const SuppliedTree> wave) {
      const size_t done = n_grown;
      require(wave.size() <= count - done, "too many trees were supplied");
      workers.run(wave.size(), [&](size_t at, u32 worker) { keep(done + at, worker, &wave[at]); });
      return !too_large;
    });
    require(too_large || n_grown == count, "too few trees were supplied");
  } else {
    workers.run(count, [&](size_t index, u32 worker) { keep(index, worker, nullptr); });
  }
  return too_large ? nullptr : std::move(forests);
}

}  // namespace pasr
