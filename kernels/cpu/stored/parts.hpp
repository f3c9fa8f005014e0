// A run of a batch's stored trees as bytes, for another process with the same version of the
// engine.
#pragma once

#include <span>

#include "../forests.hpp"

namespace pasr {

// Grows trees [first, first + count) of the batch, which are numbered forest by forest.
std::vector<unsigned char> grow_part(const Engine& engine, const ForestBatch& batch, size_t first,
                                     size_t count, Workers& workers);

// Collects the parts of one batch, in any order.
class PartCollector {
 public:
  PartCollector(const Engine& engine, const ForestBatch& batch);

  // Throws std::invalid_argument, and takes nothing, if the part is damaged or of another batch.
  void take(std::span<const unsigned char> part, Workers& workers);

  // Null until every tree has come.
  std::shared_ptr<StoredForests> forests() const { return n_missing_ == 0 ? forests_ : nullptr; }

 private:
  const Engine& engine_;
  std::shared_ptr<StoredForests> forests_;
  u64 fingerprint_;
  std::vector<bool> has_come_;
  size_t n_missing_;
};

}  // namespace pasr
