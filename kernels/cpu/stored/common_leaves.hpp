// The leaves that recur in every deep tree of one outcome: those whose rows all have one value.
// A stored tree names such a leaf by its number here.
#pragma once

#include <vector>

#include "../procedure.hpp"

namespace pasr {

class CommonLeaves {
 public:
  static constexpr u32 kNotCommon = ~0u;

  CommonLeaves() = default;
  // Empty unless leaves are means or class shares.
  CommonLeaves(const Procedure& procedure, const Outcome& outcome);

  u32 size() const { return static_cast<u32>(values_.size() / width_); }
  u32 width() const { return width_; }
  const double* values() const { return values_.data(); }
  size_t n_bytes() const { return values_.size() * sizeof(double) + slots_.size() * sizeof(u32); }

  // For each leaf, the number of the common leaf with the very same bits, or kNotCommon.
  std::vector<u32> find(const std::vector<double>& leaf_values) const;

 private:
  size_t first_slot(const double* leaf) const;
  size_t final_slot(const double* leaf) const;
  bool matches(u32 number, const double* leaf) const;
  void add(const double* leaf);

  u32 width_ = 1;
  std::vector<double> values_;
  std::vector<u32> slots_;  // a hash table of leaf numbers, mostly empty
};

}  // namespace pasr
