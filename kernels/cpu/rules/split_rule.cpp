#include "split_rule.hpp"

#include "log_rank_rule.hpp"
#include "ratio_rule.hpp"
#include "weighted_rule.hpp"

namespace pasr {

std::unique_ptr<SplitRule> make_scalar_rule(const Procedure& procedure) {
  if (procedure.split_kind == SplitKind::kLogRank) return std::make_unique<LogRankRule>();
  if (procedure.split_kind == SplitKind::kRatio) return std::make_unique<RatioRule>();
  if (!procedure.row_weights.empty()) return std::make_unique<WeightedRule>(procedure);
  return nullptr;
}

}  // namespace pasr
