// The growth loop.
#pragma once

#include "gini_rule.hpp"
#include "mean_rule.hpp"
#include "partition.hpp"
#include "split_search.hpp"

namespace pasr::PASR_PATH {

class TreeGrower final : public Grower {
 public:
  explicit TreeGrower(const GrowerSetup& setup)
      : setup_(setup),
        procedure_(setup.procedure),
        honest_(procedure_.honesty_fraction > 0),
        sampler_(procedure_, setup.matrix.n_rows()),
        sample_(sampler_.make_sample()),
        held_back_(honest_ ? sampler_.make_sample() : Sample{}),
        labels_(sample_.rows.size()),
        spare_(3 * sample_.rows.size()),
        gradients_(sample_.rows.size(), std::max(procedure_.n_classes, 1u)),
        search_(setup.matrix, procedure_, sample_.rows.size()),
        rule_(make_rule(procedure_)),
        summary_(make_leaf_summary(procedure_)),
        pairs_tie_(rule_->ties_on_pairs() && procedure_.min_samples_leaf == 1 &&
                   procedure_.min_samples_split <= 2 && !honest_ && !procedure_.random_splits &&
                   procedure_.strategy == SearchStrategy::kFastest) {}

  void grow(const Outcome& outcome, Key key, const Queries& queries, Growth growth, Tree& tree,
            i32* leaf_of_query) override {
    job_ = {outcome, queries, &tree, leaf_of_query, 0, 0};
    tree.splits.clear();
    Leaves::for_each_array(tree, [](auto& array) { array.clear(); });
    if (growth == Growth::kWhole) {
      grow_whole(make_root(key));
    } else {
      grow_toward_queries(make_root(key));
    }
    hand_out_leaves();
  }

  u64 n_visits() const override { return search_.n_visits(); }

 private:
  static constexpr u32 kNoSplit = ~0u;
  static constexpr u32 kRowsBetweenCheckIns = 4096;

  struct Job {
    Outcome outcome;
    Queries queries;
    Tree* tree;
    i32* leaf_of_query;
    u32 n_answered;  // the queries that this tree answers for
    u32 n_leaves;
  };

  static SplitRule* make_rule(const Procedure& procedure) {
    if (SplitRule* rule = make_scalar_rule(procedure).release()) return rule;
    if (procedure.split_kind == SplitKind::kGini) return new GiniRule(procedure.n_classes);
    return new MeanRule;
  }

  Node make_root(Key key) {
    sampler_.draw(key, sample_);
    if (honest_) sampler_.hold_back(key, sample_, held_back_);
    rule_->arrange(job_.outcome, sample_);
    const double* values = job_.outcome.column(0);
    for (u32 place = 0; place < sample_.size; ++place) {
      labels_[place] = static_cast<float>(values[sample_.rows[place]]);
    }

    const Queries& queries = job_.queries;
    query_places_.resize(queries.size + kPadding);
    if (spare_.size() < query_places_.size()) spare_.resize(query_places_.size());
    u32 n_queries = queries.size;
    std::iota(query_places_.begin(), query_places_.end(), 0);
    if (queries.training_rows) {
      std::fill_n(job_.leaf_of_query, queries.size, kNoLeaf);
      n_queries = 0;
      for (u32 query = 0; query < queries.size; ++query) {
        query_places_[n_queries] = static_cast<i32>(query);
        n_queries += !sampler_.in_bag(queries.training_rows[query]);
      }
    }
    // Spare lanes are looked up too, so they must hold queries of this batch.
    std::fill(query_places_.begin() + n_queries, query_places_.end(), 0);
    leaf_starting_at_.assign(n_queries + 1, kNoLeaf);
    job_.n_answered = n_queries;
    return {{0, sample_.size}, {0, held_back_.size},
            {0, n_queries},    0,
            kNoSplit,          root_key(key, procedure_.split_stream)};
  }

  // Depth first and right child first, which is the order in which a Tree is stored.
  void grow_whole(const Node& root) {
    std::vector<Split>& splits = job_.tree->splits;
    pending_.assign(1, root);
    while (!pending_.empty()) {
      Node node = pending_.back(), left;
      pending_.pop_back();
      if (node.left_of != kNoSplit) {
        splits[node.left_of].right_leaves = job_.n_leaves - splits[node.left_of].right_leaves;
      }
      for (Split split; divide<kAnySize>(node, left, split);) {
        if (honest_ && (left.held_back.size == 0 || node.held_back.size == 0)) {
          if (node.held_back.size == 0) node = left;
          continue;
        }
        left.left_of = static_cast<u32>(splits.size());
        split.right_leaves = job_.n_leaves;  // becomes a count when the left child is reached
        splits.push_back(split);
        pending_.push_back(left);
      }
      make_leaf(node);
    }
  }

  void grow_toward_queries(const Node& root) {
    queues_.push(root);
    do {
      while (queues_.size(kAnySize) > 0 && queues_.n_deferred() < NodeQueues::kMostDeferred) {
        expand<kAnySize>(queues_.pop_large());
      }
      drain<kOneVector>();
      drain<kTwoRows>();
      drain<kSingleRow>();
    } while (queues_.size(kAnySize) > 0);
  }

  template <SizeClass kSize>
  void drain() {
    for (u32 index = 0; index < queues_.size(kSize); ++index) {
      expand<kSize>(queues_.at(kSize, index));
    }
    queues_.clear(kSize);
  }

  template <SizeClass kSize>
  void expand(Node node) {
    if (kSize == kTwoRows && pairs_tie_) return finish_pair(node);
    Node left;
    Split split;
    if (kSize == kSingleRow || !divide<kSize>(node, left, split)) return make_leaf(node);
    queues_.push(left);
    queues_.push(node);
  }

  // A third of all splits part two rows, and need neither a search nor a partition.
  void finish_pair(Node node) {
    const u32 begin = node.rows.begin;
    u32 feature;
    if (node.depth >= procedure_.max_depth ||
        std::abs(labels_[begin] - labels_[begin + 1]) < kSmallestRange ||
        !search_.find_for_pair(&sample_.rows[begin], node.key, feature)) {
      return make_leaf(node);
    }
    const RankedColumn& column = setup_.matrix.column(feature);
    const i32 first = column.rank(sample_.rows[begin]),
              second = column.rank(sample_.rows[begin + 1]);
    const double threshold = column.midpoint(std::min(first, second), std::max(first, second));
    Node left = node;
    left.rows = {begin + (first > second), 1};
    node.rows = {begin + (first < second), 1};
    left.queries =
        node.queries.take_left(partition_queries(node.queries, {threshold, feature, false, 0}));
    make_leaf(left);
    make_leaf(node);
  }

  // Makes `node` its own right child and fills in `left` and `split`, unless `node` is a leaf.
  template <SizeClass kSize>
  [[gnu::always_inline]] bool divide(Node& node, Node& left, Split& split) {
    // Restating the size lets the compiler drop the loops that it rules out.
    const u32 size = kSize == kAnySize ? node.rows.size : std::min(node.rows.size, kLanes);
    const u32 begin = node.rows.begin;
    ChosenSplit chosen;
    if (!choose_split({&sample_.rows[begin], &sample_.counts[begin], &labels_[begin], size}, node,
                      chosen)) {
      return false;
    }
    left.rows = node.rows.take_left(partition_rows({begin, size}, chosen, split));
    left.depth = ++node.depth;
    left.left_of = kNoSplit;
    left.key = left_key(node.key);
    node.key = right_key(node.key);
    left.held_back = {};
    if (honest_) {
      const u32 n_left = partition_held_back(node.held_back, split);
      const u32 n_right = node.held_back.size - n_left;
      if (std::min(n_left, n_right) < procedure_.min_samples_leaf) {
        // A side with too little to predict from is pruned, and the other takes over all its work.
        const bool keeps_left = n_left > n_right;
        left.held_back = node.held_back.take_left(keeps_left ? node.held_back.size : 0);
        left.queries = node.queries.take_left(keeps_left ? node.queries.size : 0);
        return true;
      }
      left.held_back = node.held_back.take_left(n_left);
    }
    left.queries = node.queries.take_left(partition_queries(node.queries, split));
    return true;
  }

  [[gnu::always_inline]] bool choose_split(const NodeRows& rows, const Node& node,
                                           ChosenSplit& chosen) {
    if (rows.size < 2 || node.depth >= procedure_.max_depth) return false;
    if (honest_ && node.held_back.size < 2 * procedure_.min_samples_leaf) return false;
    if (rows.size >= kRowsBetweenCheckIns) setup_.workers.check_in(setup_.worker);
    const u32 tally = procedure_.ranger_rules ? count_draws(rows) : rows.size;
    if (tally < procedure_.min_samples_split || tally < 2 * procedure_.min_samples_leaf) {
      return false;
    }
    return rule_->relabel(job_.outcome, rows, gradients_) &&
           search_.find(rows, gradients_, static_cast<i32>(tally), node.key, chosen);
  }

  static u32 count_draws(const NodeRows& rows) {
    Ints draws{};
    for (u32 place = 0; place < rows.size; place += kLanes) {
      draws += load(rows.counts + place) & lanes_within(rows.size - place);
    }
    return static_cast<u32>(sum_across(draws));
  }

  // Also fills in `split`, whose threshold lies midway between the two sides' nearest values.
  [[gnu::always_inline]] u32 partition_rows(Range range, const ChosenSplit& chosen, Split& split) {
    const RankedColumn& column = setup_.matrix.column(chosen.feature);
    i32* rows = &sample_.rows[range.begin];
    Ints left_highest{}, right_lowest = splat(kIntMax), missing{};
    const auto left_bits = [&](u32 place) __attribute__((always_inline)) {
      const Ints within = lanes_within(range.size - place);
      const Ints ranks = candidate_ranks(column, rows + place, chosen.missing_goes_left) & within;
      const Ints right = ranks > chosen.rank;
      left_highest = lane_max(left_highest, ranks & ~right);
      right_lowest = lane_min(right_lowest, right ? ranks : splat(kIntMax));
      missing |= ranks == column.missing_rank;
      return to_bits(~right);
    };
    // The labels are only ever copied as bytes there.
    i32* labels = reinterpret_cast<i32*>(&labels_[range.begin]);
    const u32 n_left = partition<3>({rows, &sample_.counts[range.begin], labels}, range.size,
                                    spare_.data(), left_bits);

    const double threshold = procedure_.random_splits ? chosen.threshold
                                                      : column.midpoint(max_across(left_highest),
                                                                        min_across(right_lowest));
    // With no missing value to learn from, a missing query follows the majority.
    const bool missing_goes_left =
        chosen.missing_goes_left | ((to_bits(missing) == 0) & (2 * n_left > range.size));
    split = {threshold, chosen.feature, missing_goes_left, 0};
    return n_left;
  }

  [[gnu::always_inline]] u32 partition_queries(Range range, Split split) {
    if (range.size == 0) return 0;
    split.missing_goes_left &= job_.queries.has_missing;  // keeps the test of it predictable
    i32* places = &query_places_[range.begin];
    const double* values = job_.queries.column(split.feature);
    return partition<1>({places}, range.size, spare_.data(),
                        [&](u32 place) { return bits_sent_left(split, values, places + place); });
  }

  u32 partition_held_back(Range range, const Split& split) {
    const RankedColumn& column = setup_.matrix.column(split.feature);
    i32* rows = &held_back_.rows[range.begin];
    const auto left_bits = [&](u32 place) {
      i32 ranks[kLanes];
      store(ranks, gather_ranks(column, rows + place));
      return bits_sent_left(split, column.values.data(), ranks);
    };
    return partition<2>({rows, &held_back_.counts[range.begin]}, range.size, spare_.data(),
                        left_bits);
  }

  void make_leaf(const Node& node) {
    const Sample& source = honest_ ? held_back_ : sample_;
    const Range range = honest_ ? node.held_back : node.rows;
    const double* weights =
        procedure_.row_weights.empty() ? nullptr : procedure_.row_weights.data();
    summary_->append(job_.outcome,
                     {&source.rows[range.begin], &source.counts[range.begin], weights, range.size},
                     *job_.tree);
    const u32 start = node.queries.size > 0 ? node.queries.begin : job_.n_answered;
    leaf_starting_at_[start] = static_cast<i32>(job_.n_leaves++);
  }

  // One pass for the whole tree, since a loop in each leaf would end at an unpredictable point.
  void hand_out_leaves() {
    const i32 *starting = leaf_starting_at_.data(), *places = query_places_.data();
    i32 *leaf_of_query = job_.leaf_of_query, leaf = kNoLeaf;
    for (size_t place = 0, end = job_.n_answered; place < end; ++place) {
      const i32 continues = starting[place] >> 31;  // all ones for kNoLeaf
      leaf = (leaf & continues) | (starting[place] & ~continues);
      leaf_of_query[places[place]] = leaf;
    }
  }

  GrowerSetup setup_;
  const Procedure& procedure_;
  bool honest_;
  RowSampler sampler_;
  Sample sample_, held_back_;
  std::vector<float> labels_;
  std::vector<i32> query_places_, leaf_starting_at_, spare_;
  Gradients gradients_;
  SplitSearch search_;
  std::unique_ptr<SplitRule> rule_;
  std::unique_ptr<LeafSummary> summary_;
  bool pairs_tie_;
  std::vector<Node> pending_;
  NodeQueues queues_{kLanes};
  Job job_{};
};

}  // namespace pasr::PASR_PATH
