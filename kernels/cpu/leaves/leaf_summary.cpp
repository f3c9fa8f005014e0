#include "leaf_summary.hpp"

#include "delegates_leaf.hpp"
#include "mean_leaf.hpp"
#include "members_leaf.hpp"
#include "ratio_leaf.hpp"
#include "survival_leaf.hpp"

namespace pasr {

namespace {

std::unique_ptr<LeafSummary> make_plain_summary(const Procedure& procedure) {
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

}  // namespace

std::unique_ptr<LeafSummary> make_leaf_summary(const Procedure& procedure) {
  std::unique_ptr<LeafSummary> plain = make_plain_summary(procedure);
  if (procedure.n_delegates == 0) return plain;
  return std::make_unique<DelegatesLeaf>(std::move(plain), procedure.n_delegates);
}

}  // namespace pasr
