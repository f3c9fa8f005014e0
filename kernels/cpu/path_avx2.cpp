// The vector code on AVX2. The target is set by pragma after the shared headers, not by a compiler
// flag: with a flag, the linker could pick an AVX2 copy of a shared inline function for everyone.
#if defined(__x86_64__)

#include "vector/shared_headers.hpp"

#if defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx2,bmi,bmi2,popcnt"))), apply_to = function)
#else
#pragma GCC push_options
#pragma GCC target("avx2,bmi,bmi2,popcnt")
#endif

#define PASR_AVX2
#include "vector/feature_lanes.hpp"
#include "vector/shallow_sweep.hpp"
#include "vector/tree_grower.hpp"
#include "vector/tree_walker.hpp"

namespace pasr {

std::unique_ptr<Grower> make_avx2_grower(const GrowerSetup& setup) {
  return std::unique_ptr<Grower>(new avx2::TreeGrower(setup));
}

std::unique_ptr<RowSearch> make_avx2_row_search(const RankedMatrix& matrix,
                                                const Procedure& procedure) {
  return std::unique_ptr<RowSearch>(new avx2::FeatureLanes(matrix, procedure));
}

u32 sweep_trees_avx2(ShallowTrees<const double, const u32> trees, size_t n_trees,
                     const Queries& queries, u32 begin, u32 end, double* sums) {
  return avx2::sweep_trees<kMostSweptDepth>(trees, n_trees, queries, begin, end, sums);
}

void find_leaves_avx2(const Walk& walk) { avx2::walk_each_tree(walk); }

}  // namespace pasr

#if defined(__clang__)
#pragma clang attribute pop
#else
#pragma GCC pop_options
#endif

#endif
