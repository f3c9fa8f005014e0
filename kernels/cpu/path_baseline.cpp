// The vector code on 128-bit vectors (SSE2 or NEON), and the choice of path at run time.
#include "vector/tree_grower.hpp"
#include "vector/tree_walker.hpp"

namespace pasr {

std::unique_ptr<Grower> make_baseline_grower(const GrowerSetup& setup) {
  return std::make_unique<baseline::TreeGrower>(setup);
}

void find_leaves_baseline(const Walk& walk) { baseline::walk_each_tree(walk); }

std::unique_ptr<Grower> make_grower(const GrowerSetup& setup) {
  [[maybe_unused]] const VectorPath path = resolve(setup.procedure.vector_path);
#if defined(__x86_64__)
  if (path != VectorPath::kBaseline) return make_avx2_grower(setup);
#endif
  return make_baseline_grower(setup);
}

std::unique_ptr<RowSearch> make_row_search([[maybe_unused]] const RankedMatrix& matrix,
                                           [[maybe_unused]] const Procedure& procedure) {
#if defined(__x86_64__)
  // The best splits of a shallow tree are all in nodes too large to gain.
  const bool has_small_nodes =
      procedure.n_samples >> std::min(procedure.max_depth, 31u) < RowSearch::kMostSorted / 2;
  if (matrix.ranks_by_row() && (has_small_nodes || procedure.random_splits) &&
      procedure.strategy == SearchStrategy::kFastest) {
    const VectorPath path = resolve(procedure.vector_path);
    // The widest vectors slow the clock, which a few features a node do not repay.
    if (path == VectorPath::kAvx512 && procedure.max_features > 4) {
      return make_avx512_row_search(matrix, procedure);
    }
    if (path != VectorPath::kBaseline) return make_avx2_row_search(matrix, procedure);
  }
#endif
  return nullptr;
}

}  // namespace pasr
