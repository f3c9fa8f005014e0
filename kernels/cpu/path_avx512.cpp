// The vector code on AVX-512. See path_avx2.cpp.
#if defined(__x86_64__)

#include "vector/shared_headers.hpp"

#if defined(__clang__)
#pragma clang attribute push(                                                      \
    __attribute__((target("avx512f,avx512vl,avx512bw,avx512dq,bmi,bmi2,popcnt"))), \
    apply_to = function)
#else
#pragma GCC push_options
#pragma GCC target("avx512f,avx512vl,avx512bw,avx512dq,bmi,bmi2,popcnt")
#endif

#define PASR_AVX512
#include "vector/feature_lanes.hpp"
#include "vector/shallow_sweep.hpp"
#include "vector/tree_walker.hpp"

namespace pasr {

std::unique_ptr<RowSearch> make_avx512_row_search(const RankedMatrix& matrix,
                                                  const Procedure& procedure) {
  return std::unique_ptr<RowSearch>(new avx512::FeatureLanes(matrix, procedure));
}

u32 sweep_trees_avx512(ShallowTrees<const double, const u32> trees, size_t n_trees,
                       const Queries& queries, u32 begin, u32 end, double* sums) {
  return avx512::sweep_trees<kMostSweptDepth>(trees, n_trees, queries, begin, end, sums);
}

void find_leaves_avx512(const Walk& walk) { avx512::walk_each_tree(walk); }

}  // namespace pasr

#if defined(__clang__)
#pragma clang attribute pop
#else
#pragma GCC pop_options
#endif

#endif
