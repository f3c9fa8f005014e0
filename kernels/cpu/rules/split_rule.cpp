#include "split_rule.hpp"

#include "weighted_rule.hpp"

namespace pasr {

std::unique_ptr<SplitRule> make_scalar_rule(const Procedure& procedure) {
  if (!procedure.row_weights.empty()) return std::make_unique<WeightedRule>(procedure);
  return nullptr;
}

}  // namespace pasr
