// Whole trees that were grown elsewhere, as their splits and their rows in leaf order.
#pragma once

#include <functional>
#include <span>

#include "../common/device_records.hpp"
#include "leaves/leaf_summary.hpp"

namespace pasr {

struct SuppliedTree {
  std::span<const MemberRecord> members;
  std::span<const SplitRecord> splits;  // as many as members
};

// Hands trees [first, first + count) of a batch to `take` in order, at least `n_workers` at a time
// while it can. It stops early if `take` returns false.
using TakeTrees = std::function<bool(std::span<const SuppliedTree>)>;
using TreeSupplier =
    std::function<void(size_t first, size_t count, u32 n_workers, const TakeTrees& take)>;

// Makes the Tree that the host's grower would have made. Holds one thread's scratch space.
class TreeAssembler {
 public:
  TreeAssembler(const Procedure& procedure, u32 n_features)
      : summary_(make_leaf_summary(procedure)), n_features_(n_features) {}

  // Throws std::runtime_error if the records describe no tree.
  void assemble(const SuppliedTree& supplied, const Outcome& outcome, Tree& tree);

 private:
  void fill_leaf(std::span<const MemberRecord> members, const Outcome& outcome, Tree& tree);
  void order_splits(Tree& tree);

  std::unique_ptr<LeafSummary> summary_;
  u32 n_features_;
  std::vector<i32> rows_, counts_;
  std::vector<SplitRecord> right_to_left_;
  std::vector<size_t> ancestors_;
};

}  // namespace pasr
