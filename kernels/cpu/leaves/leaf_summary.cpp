#include "leaf_summary.hpp"

#include "mean_leaf.hpp"
#include "members_leaf.hpp"
#include "ratio_leaf.hpp"
#include "survival_leaf.hpp"

namespace pasr {

std::unique_ptr<LeafSummary> make_leaf_summary(const Procedure& procedure) {
  switch (procedure.leaf_kind) {
    case LeafKind::kMean:
      return std::make_unique<MeanLeaf>();
    case LeafKind::kClassShares:
      return std::make_unique<ClassSharesLeaf>(procedure.n_classes);
    case LeafKind::kSurvival:
      return std::make_unique<SurvivalLeaf>(procedure.times);
    case LeafKind::kRatio:
      return std::make_unique<RatioLeaf>();
    case LeafKind::kRows:
    case LeafKind::kValues:
      return std::make_unique<MembersLeaf>(procedure.leaf_kind == LeafKind::kValues);
  }
  throw std::invalid_argument("unknown kind of leaf");
}

}  // namespace pasr
