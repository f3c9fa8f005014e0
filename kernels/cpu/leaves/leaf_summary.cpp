#include "leaf_summary.hpp"

#include "mean_leaf.hpp"

namespace pasr {

std::unique_ptr<LeafSummary> make_leaf_summary(const Procedure& procedure) {
  switch (procedure.leaf_kind) {
    case LeafKind::kMean:
      return std::make_unique<MeanLeaf>();
    case LeafKind::kClassShares:
      return std::make_unique<ClassSharesLeaf>(procedure.n_classes);
  }
  throw std::invalid_argument("unknown kind of leaf");
}

}  // namespace pasr
