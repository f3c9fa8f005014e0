// A leaf summary turns the rows in a leaf into the numbers that the tree predicts there.
#pragma once

#include <memory>

#include "../procedure.hpp"
#include "../tree.hpp"

namespace pasr {

// Never empty.
struct LeafRows {
  const i32* rows;
  const i32* counts;
  const double* row_weights;  // null if all are equal
  u32 size;

  double weight(u32 place) const {
    return row_weights ? counts[place] * row_weights[rows[place]] : counts[place];
  }
};

class LeafSummary {
 public:
  virtual ~LeafSummary() = default;

  // The number of values in each leaf, or 0 if that varies.
  virtual u32 width() const = 0;

  virtual void append(const Outcome& outcome, const LeafRows& leaf, Tree& tree) = 0;
};

std::unique_ptr<LeafSummary> make_leaf_summary(const Procedure& procedure);

}  // namespace pasr
