// The grower on 128-bit vectors (SSE2 or NEON), and the choice of path at run time.
#include "vector/tree_grower.hpp"

namespace pasr {

std::unique_ptr<Grower> make_baseline_grower(const GrowerSetup& setup) {
  return std::make_unique<baseline::TreeGrower>(setup);
}

std::unique_ptr<Grower> make_grower(const GrowerSetup& setup) {
  [[maybe_unused]] const VectorPath path = resolve(setup.procedure.vector_path);
#if defined(__x86_64__)
  if (path != VectorPath::kBaseline) return make_avx2_grower(setup);
#endif
  return make_baseline_grower(setup);
}

}  // namespace pasr
