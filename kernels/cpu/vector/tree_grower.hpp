// The growth loop. A node is a range in each of three lists: the rows that choose splits, the rows
// held back for an honest tree's leaves, and the queries. Splitting a node partitions its ranges.
#pragma once

#include "gini_rule.hpp"
#include "mean_rule.hpp"
#include "partition.hpp"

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
                   !procedure_.random_splits && procedure_.strategy == SearchStrategy::kFastest) {}

  void grow(const Outcome& outcome, Key key, const Queries& queries, Growth growth, Tree& tree,
            i32* leaf_of_query) override {
    job_ = {outcome, queries, growth == Growth::kWhole, &tree, leaf_of_query, 0};
    tree.splits.clear();
    tree.leaf_values.clear();
    tree.leaf_ends.clear();
    pending_.clear();
    pending_.push_back(make_root(key));
    while (!pending_.empty()) {
      Node node = pending_.back();
      pending_.pop_back();
      if (node.left_of != kNoSplit) {
        u32& right_leaves = tree.splits[node.left_of].right_leaves;
        right_leaves = job_.n_leaves - right_leaves;
      }
      while (descend(node)) {
      }
      make_leaf(node);
    }
  }

  u64 n_visits() const override { return search_.n_visits(); }

 private:
  static constexpr u32 kNoSplit = ~0u;
  static constexpr u32 kRowsBetweenCheckIns = 4096;

  struct Range {
    u32 begin, size;

    // Returns the first `n_left` elements and keeps the rest.
    Range take_left(u32 n_left) {
      begin += n_left;
      size -= n_left;
      return {begin - n_left, n_left};
    }
  };

  struct Node {
    Range rows, held_back, queries;
    u32 depth;
    u32 left_of;  // the stored split whose left child this is
    Key key;
  };

  struct Job {
    Outcome outcome;
    Queries queries;
    bool whole;
    Tree* tree;
    i32* leaf_of_query;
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
    u32 n_queries = 0;
    for (u32 query = 0; query < queries.size; ++query) {
      query_places_[n_queries] = static_cast<i32>(query);
      job_.leaf_of_query[query] = kNoLeaf;
      n_queries += !queries.training_rows || !sampler_.in_bag(queries.training_rows[query]);
    }
    // Spare lanes are looked up too, so they must hold queries of this batch.
    std::fill(query_places_.begin() + n_queries, query_places_.end(), 0);
    return {{0, sample_.size}, {0, held_back_.size},
            {0, n_queries},    0,
            kNoSplit,          root_key(key, procedure_.split_stream)};
  }

  // Splits `node` and replaces it by a child that is needed, leaving the other for later. Returns
  // false if `node` is a leaf.
  bool descend(Node& node) {
    ChosenSplit chosen;
    if (!choose_split(node, chosen)) return false;
    Split split;
    Node left{};
    left.rows = node.rows.take_left(partition_rows(node.rows, chosen, split));
    left.depth = ++node.depth;
    left.left_of = kNoSplit;
    left.key = left_key(node.key);
    node.key = right_key(node.key);

    if (honest_) {
      left.held_back = node.held_back.take_left(partition_held_back(node.held_back, split));
      if (left.held_back.size == 0 || node.held_back.size == 0) {
        // A side with nothing to predict from is pruned, and the other side takes its queries.
        left.queries = node.queries;
        if (node.held_back.size == 0) node = left;
        return true;
      }
    }
    left.queries = node.queries.take_left(partition_queries(node.queries, split));
    if (job_.whole) {
      left.left_of = static_cast<u32>(job_.tree->splits.size());
      split.right_leaves = job_.n_leaves;  // becomes a count when the left child is reached
      job_.tree->splits.push_back(split);
      pending_.push_back(left);
    } else if (node.queries.size == 0) {
      node = left;
    } else if (left.queries.size != 0) {
      pending_.push_back(left);
    }
    return true;
  }

  bool choose_split(const Node& node, ChosenSplit& chosen) {
    const u32 begin = node.rows.begin, size = node.rows.size;
    if (size < 2 || node.depth >= procedure_.max_depth) return false;
    if (size >= kRowsBetweenCheckIns) setup_.workers.check_in(setup_.worker);
    const NodeRows rows{&sample_.rows[begin], &sample_.counts[begin], &labels_[begin], size};
    const u32 tally = procedure_.ranger_rules ? count_draws(rows) : size;
    if (tally < procedure_.min_samples_split || tally < 2 * procedure_.min_samples_leaf)
      return false;
    if (size == 2 && pairs_tie_) {
      return std::abs(rows.labels[0] - rows.labels[1]) >= kSmallestRange &&
             search_.find_for_pair(rows.rows, node.key, chosen);
    }
    return rule_->relabel(job_.outcome, rows, gradients_) &&
           search_.find(rows, gradients_, static_cast<i32>(tally), node.key, chosen);
  }

  static u32 count_draws(const NodeRows& rows) {
    Ints draws{};
    for (u32 place = 0; place < rows.size; place += kLanes) {
      draws += load(rows.counts + place) & lanes_within(rows.size - place);
    }
    return static_cast<u32>(sum_across(draws)[0]);
  }

  // Also fills in `split`, whose threshold lies midway between the two sides' nearest values.
  u32 partition_rows(Range range, const ChosenSplit& chosen, Split& split) {
    const RankedColumn& column = setup_.matrix.column(chosen.feature);
    i32* rows = &sample_.rows[range.begin];
    Partition<3> partition({rows, &sample_.counts[range.begin], &labels_[range.begin]}, range.size,
                           spare_.data());
    Ints left_highest{}, right_lowest = splat(kIntMax), missing{};
    for (u32 place = 0; place < range.size; place += kLanes) {
      const Ints within = lanes_within(range.size - place);
      const Ints ranks = candidate_ranks(column, rows + place, chosen.missing_goes_left) & within;
      const Ints right = ranks > chosen.rank;
      left_highest = lane_max(left_highest, ranks & ~right);
      right_lowest = lane_min(right_lowest, right ? ranks : splat(kIntMax));
      missing |= ranks == column.missing_rank;
      partition.add(place, to_bits(~right));
    }
    const u32 n_left = partition.finish();

    double threshold = chosen.threshold;
    if (!procedure_.random_splits) {
      const double below = column.values[max_across(left_highest)[0]];
      const double above = column.values[min_across(right_lowest)[0]];
      threshold = below / 2 + above / 2;
      if (!(threshold < above)) {
        // Either only missing values lie above, or no double lies between the two.
        threshold = std::isnan(above) ? std::numeric_limits<double>::infinity() : below;
      }
    }
    // With no missing value to learn from, a missing query follows the majority.
    const bool missing_goes_left =
        chosen.missing_goes_left | ((to_bits(missing) == 0) & (2 * n_left > range.size));
    split = {threshold, chosen.feature, missing_goes_left, 0};
    return n_left;
  }

  u32 partition_queries(Range range, const Split& split) {
    i32* places = &query_places_[range.begin];
    const double* values = job_.queries.column(split.feature);
    Partition<1> partition({places}, range.size, spare_.data());
    for (u32 place = 0; place < range.size; place += kLanes) {
      partition.add(place, bits_sent_left(split, values, places + place));
    }
    return partition.finish();
  }

  u32 partition_held_back(Range range, const Split& split) {
    const RankedColumn& column = setup_.matrix.column(split.feature);
    i32* rows = &held_back_.rows[range.begin];
    Partition<2> partition({rows, &held_back_.counts[range.begin]}, range.size, spare_.data());
    for (u32 place = 0; place < range.size; place += kLanes) {
      i32 ranks[kLanes];
      store(ranks, gather_ranks(column, rows + place));
      partition.add(place, bits_sent_left(split, column.values.data(), ranks));
    }
    return partition.finish();
  }

  void make_leaf(const Node& node) {
    const Sample& source = honest_ ? held_back_ : sample_;
    const Range range = honest_ ? node.held_back : node.rows;
    const double* weights =
        procedure_.row_weights.empty() ? nullptr : procedure_.row_weights.data();
    summary_->append(job_.outcome,
                     {&source.rows[range.begin], &source.counts[range.begin], weights, range.size},
                     *job_.tree);
    const i32* places = &query_places_[node.queries.begin];
    const i32 leaf = static_cast<i32>(job_.n_leaves++);
    for (u32 place = 0; place < node.queries.size; ++place)
      job_.leaf_of_query[places[place]] = leaf;
  }

  GrowerSetup setup_;
  const Procedure& procedure_;
  bool honest_;
  RowSampler sampler_;
  Sample sample_, held_back_;
  std::vector<float> labels_;
  std::vector<i32> query_places_, spare_;
  Gradients gradients_;
  SplitSearch search_;
  std::unique_ptr<SplitRule> rule_;
  std::unique_ptr<LeafSummary> summary_;
  bool pairs_tie_;
  std::vector<Node> pending_;
  Job job_{};
};

}  // namespace pasr::PASR_PATH
