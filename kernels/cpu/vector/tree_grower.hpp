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
    job_ = {outcome, queries, &tree, leaf_of_query, 0, 0, growth == Growth::kWhole};
    Leaves::for_each_array(tree, [](auto& array) { array.clear(); });
    grow_from(make_root(key));
    if (job_.is_whole) {
      finish_whole();
    } else {
      tree.splits.clear();
    }
    hand_out_leaves();
  }

  u64 n_visits() const override { return search_.n_visits(); }

 private:
  static constexpr u32 kRowsBetweenCheckIns = 4096;

  struct Job {
    Outcome outcome;
    Queries queries;
    Tree* tree;
    i32* leaf_of_query;
    u32 n_answered;  // the queries that this tree answers for
    u32 n_leaves;
    bool is_whole;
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
    if (job_.is_whole) layout_.restart(honest_ ? held_back_.size : sample_.size);
    return {{0, sample_.size},
            {0, held_back_.size},
            {0, n_queries},
            0,
            0,
            root_key(key, procedure_.split_stream)};
  }

  // The rows that fill the node's leaves.
  Range leaf_rows(const Node& node) const { return honest_ ? node.held_back : node.rows; }

  // A whole tree's layout can tell its leaves from its splits, so it needs no node of one row.
  [[gnu::always_inline]] void push(const Node& node) {
    const bool may_split = job_.is_whole & (node.rows.size > 1) & (leaf_rows(node).size > 0);
    queues_.push(node, may_split | (node.queries.size > 0));
  }

  void grow_from(const Node& root) {
    push(root);
    do {
      while (queues_.has_large() && !queues_.must_drain()) expand<kMaxRows>(queues_.pop_large());
      for (u32 size = NodeQueues::kMostSmallRows; size > 2; --size) {
        for (const Node& node : queues_.take_small(size)) {
          size > kLanes ? expand<kMaxRows>(node) : expand<kLanes>(node);
        }
      }
      for (const Node& node : queues_.take_small(2)) {
        pairs_tie_ ? finish_pair(node) : expand<kLanes>(node);
      }
      for (const Node& node : queues_.take_small(1)) make_leaf(node);
    } while (queues_.has_large());
  }

  template <u32 kMostRows>
  void expand(Node node) {
    Node left;
    if (!divide<kMostRows>(node, left)) return make_leaf(node);
    push(left);
    push(node);
  }

  // A third of all splits part two rows, and need neither a search nor a partition.
  [[gnu::always_inline]] void finish_pair(Node node) {
    const u32 begin = node.rows.begin;
    u32 feature;
    if (node.depth >= procedure_.max_depth ||
        std::abs(labels_[begin] - labels_[begin + 1]) < kSmallestRange ||
        !search_.find_for_pair(&sample_.rows[begin], node.key, feature)) {
      return make_leaf(node);
    }
    const RankView& column = search_.cached(setup_.matrix.column(feature));
    i32 *rows = &sample_.rows[begin], *counts = &sample_.counts[begin];
    const i32 first = column.rank(rows[0]), second = column.rank(rows[1]);
    for (i32* pair : {rows, counts}) {
      store(pair, std::rotl(load_as<u64>(pair), 32 * (first > second)));
    }
    const RankedSplit split{
        {0, feature, false, 0}, std::min(first, second), std::max(first, second)};
    Node left = node;
    left.rows = node.rows.take_left(1);
    keep_split(split, node, left);
    make_leaf(left);
    make_leaf(node);
  }

  // `right` has been parted from `left` in everything but its queries.
  [[gnu::always_inline]] void keep_split(const RankedSplit& split, Node& right, Node& left) {
    if (job_.is_whole) layout_.add_split(split, leaf_rows(right), right.right_turns++);
    const u32 n_left =
        right.queries.size > 0 ? partition_queries(right.queries, split.resolve(setup_.matrix)) : 0;
    left.queries = right.queries.take_left(n_left);
  }

  // Makes `node` its own right child and fills in `left`, unless `node` is a leaf.
  template <u32 kMostRows>
  [[gnu::always_inline]] bool divide(Node& node, Node& left) {
    // Restating the size lets the compiler drop the loops that it rules out.
    const u32 size = std::min(node.rows.size, kMostRows);
    const u32 begin = node.rows.begin;
    ChosenSplit chosen;
    if (!choose_split({&sample_.rows[begin], &sample_.counts[begin], &labels_[begin], size}, node,
                      chosen)) {
      return false;
    }
    RankedSplit split;
    left.rows = node.rows.take_left(partition_rows({begin, size}, chosen, split));
    left.depth = ++node.depth;
    left.right_turns = node.right_turns;
    left.key = left_key(node.key);
    node.key = right_key(node.key);
    left.held_back = {};
    if (honest_) {
      const u32 n_left = partition_held_back(node.held_back, split.resolve(setup_.matrix));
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
    keep_split(split, node, left);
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

  // Also fills in `split`.
  [[gnu::always_inline]] u32 partition_rows(Range range, const ChosenSplit& chosen,
                                            RankedSplit& split) {
    const RankedColumn& column = setup_.matrix.column(chosen.feature);
    const RankView view = search_.cached(column);
    i32* rows = &sample_.rows[range.begin];
    Ints left_highest{}, right_lowest = splat(kIntMax), missing{};
    const auto left_bits = [&](u32 place) __attribute__((always_inline)) {
      const Ints within = lanes_within(range.size - place);
      const Ints ranks =
          candidate_ranks(column, gather_ranks(view, rows + place), chosen.missing_goes_left) &
          within;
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

    // With no missing value to learn from, a missing query follows the majority.
    const bool missing_goes_left =
        chosen.missing_goes_left | ((to_bits(missing) == 0) & (2 * n_left > range.size));
    split = {{chosen.threshold, chosen.feature, missing_goes_left, 0},
             max_across(left_highest),
             procedure_.random_splits ? RankedSplit::kHasThreshold : min_across(right_lowest)};
    return n_left;
  }

  [[gnu::always_inline]] u32 partition_queries(Range range, Split split) {
    split.missing_goes_left &= job_.queries.has_missing;  // keeps the test of it predictable
    i32* places = &query_places_[range.begin];
    const double* values = job_.queries.column(split.feature);
    return partition<1>({places}, range.size, spare_.data(),
                        [&](u32 place) __attribute__((always_inline)) {
                          return bits_sent_left(split, values, places + place);
                        });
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

  // A whole tree's leaves are numbered later, and until then are known by their first rows.
  [[gnu::always_inline]] void make_leaf(const Node& node) {
    const Range range = leaf_rows(node);
    if (!job_.is_whole) summarise(range);
    const u32 start = node.queries.size > 0 ? node.queries.begin : job_.n_answered;
    leaf_starting_at_[start] = static_cast<i32>(job_.is_whole ? range.begin : job_.n_leaves++);
  }

  void finish_whole() {
    constexpr size_t kAhead = 16;
    layout_.finish(setup_.matrix, job_.tree->splits);
    const std::vector<Range>& leaves = layout_.leaves();
    const i32* rows = (honest_ ? held_back_ : sample_).rows.data();
    for (size_t leaf = 0; leaf < leaves.size(); ++leaf) {
      const Range later = leaves[std::min(leaf + kAhead, leaves.size() - 1)];
      __builtin_prefetch(job_.outcome.column(0) + rows[later.begin]);
      summarise(leaves[leaf]);
    }
    for (u32 place = 0; place < job_.n_answered; ++place) {
      i32& leaf = leaf_starting_at_[place];
      if (leaf != kNoLeaf) leaf = layout_.leaf_at(leaf);
    }
  }

  void summarise(Range range) {
    const Sample& source = honest_ ? held_back_ : sample_;
    const double* weights =
        procedure_.row_weights.empty() ? nullptr : procedure_.row_weights.data();
    summary_->append(job_.outcome,
                     {&source.rows[range.begin], &source.counts[range.begin], weights, range.size},
                     *job_.tree);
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
  TreeLayout layout_;
  NodeQueues queues_;
  Job job_{};
};

}  // namespace pasr::PASR_PATH
