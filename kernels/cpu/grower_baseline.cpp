// The grower on 128-bit vectors (SSE2 or NEON), and the choice of path at run time.
#include "vector/tree_grower.hpp"

namespace pasr {

std::unique_ptr<Grower> make_baseline_grower(const GrowerSetup& setup) {
  return std::make_unique<baseline::TreeGrower>(setup);
}

bool has_avx2() {
#if defined(__x86_64__)
  return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("bmi") &&
         __builtin_cpu_supports("bmi2") && __builtin_cpu_supports("popcnt");
#else
  return false;
#endif
}

std::unique_ptr<Grower> make_grower(const GrowerSetup& setup) {
  const VectorPath path = setup.procedure.vector_path;
#if defined(__x86_64__)
  if (path != VectorPath::kBaseline && has_avx2()) return make_avx2_grower(setup);
#endif
  require(path != VectorPath::kAvx2, "this processor has no AVX2");
  return make_baseline_grower(setup);
}

}  // namespace pasr
