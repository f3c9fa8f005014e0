#include "common_leaves.hpp"

#include <bit>

#include "../../common/random.hpp"

namespace pasr {

CommonLeaves::CommonLeaves(const Procedure& procedure, const Outcome& outcome) {
  if (procedure.leaf_kind == LeafKind::kMean) {
    // Class 0 may be written as 0.0 or as -0.0.
    const u32 most = procedure.n_classes ? procedure.n_classes + 1 : outcome.n_rows;
    slots_.assign(std::bit_ceil(3 * most), kNotCommon);
    for (u32 row = 0; row < outcome.n_rows; ++row) add(outcome.column(0) + row);
  } else if (procedure.leaf_kind == LeafKind::kClassShares) {
    width_ = procedure.n_classes;
    slots_.assign(std::bit_ceil(2 * width_), kNotCommon);
    for (u32 label = 0; label < width_; ++label) {
      std::vector<double> shares(width_);
      shares[label] = 1;
      add(shares.data());
    }
  }
}

std::vector<u32> CommonLeaves::find(const std::vector<double>& leaf_values) const {
  std::vector<u32> numbers(leaf_values.size() / width_);
  const auto leaf = [&](size_t index) { return &leaf_values[index * width_]; };
  // The first probes have a loop of their own, so that their cache misses overlap.
  for (size_t index = 0; index < numbers.size(); ++index) {
    numbers[index] = slots_[first_slot(leaf(index))];
  }
  constexpr size_t kAhead = 16;
  for (size_t index = 0; index < numbers.size(); ++index) {
    if (index + kAhead < numbers.size() && numbers[index + kAhead] != kNotCommon) {
      __builtin_prefetch(&values_[size_t{numbers[index + kAhead]} * width_]);
    }
    if (numbers[index] != kNotCommon && !matches(numbers[index], leaf(index))) {
      numbers[index] = slots_[final_slot(leaf(index))];
    }
  }
  return numbers;
}

size_t CommonLeaves::first_slot(const double* leaf) const {
  Key hash = 0;
  for (u32 column = 0; column < width_; ++column) {
    hash = derive(hash, std::bit_cast<u64>(leaf[column]));
  }
  return hash & (slots_.size() - 1);
}

// The slot that holds the leaf, or else the empty one where it belongs.
size_t CommonLeaves::final_slot(const double* leaf) const {
  size_t slot = first_slot(leaf);
  while (slots_[slot] != kNotCommon && !matches(slots_[slot], leaf)) {
    slot = (slot + 1) & (slots_.size() - 1);
  }
  return slot;
}

bool CommonLeaves::matches(u32 number, const double* leaf) const {
  const double* common = &values_[size_t{number} * width_];
  u64 differences = 0;
  for (u32 column = 0; column < width_; ++column) {
    differences |= std::bit_cast<u64>(common[column]) ^ std::bit_cast<u64>(leaf[column]);
  }
  return differences == 0;
}

void CommonLeaves::add(const double* leaf) {
  u32& number = slots_[final_slot(leaf)];
  if (number != kNotCommon) return;
  number = size();
  values_.insert(values_.end(), leaf, leaf + width_);
}

}  // namespace pasr
