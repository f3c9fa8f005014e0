// The grower's kernels. They grow the very trees of kernels/cpu, many at once.
//
// If a whole tree fits in shared memory, `grow_small_trees` does everything. Otherwise
// `plant_trees` lists the roots as large nodes, and then each depth takes four launches: three for
// the large nodes of all the trees, and one for those of their children that are small enough to
// finish. The lists stay on the device, and any number of blocks covers them.
//
// The bits equal the CPU's only without fused multiply-adds: compile with --fmad=false.
#include "grower/forest_moments.cuh"
#include "grower/large_nodes.cuh"
#include "grower/roots.cuh"
#include "grower/subtree.cuh"

using namespace pasr;

// Registers are limited so that these many blocks, at least half of a processor's threads, fit.
#if __CUDA_ARCH__ >= 1200
constexpr u32 kResidentBlocks = 3;
#else
constexpr u32 kResidentBlocks = 4;
#endif
#define PASR_KERNEL extern "C" __global__ __launch_bounds__(kThreads, kResidentBlocks)

// Takes a block for each tree.
PASR_KERNEL void grow_small_trees(const __grid_constant__ Job job) {
  __shared__ SubtreeMemory memory;
  const Node root = make_root(WholeBlock{memory.exchange}, job, blockIdx.x);
  if (threadIdx.x == 0) memory.root = root;
  __syncthreads();
  SubtreeGrower{job, memory}.run();
  if (job.arrivals) add_answers_if_last(job, blockIdx.x);
}

// Takes a block for each tree.
PASR_KERNEL void plant_trees(const __grid_constant__ Job job) {
  __shared__ Exchange exchange;
  const Node root = make_root(WholeBlock{exchange}, job, blockIdx.x);
  if (threadIdx.x == 0) job.large_nodes[blockIdx.x] = root;
  if (threadIdx.x == 0 && blockIdx.x == 0) job.list_sizes[0] = job.n_trees;
}

PASR_KERNEL void open_nodes(const __grid_constant__ Job job, u32 depth) {
  __shared__ Exchange exchange;
  if (blockIdx.x == 0 && threadIdx.x == 0) {
    job.list_sizes[(depth + 1) % 2] = job.list_sizes[kSubtreeList] = 0;
  }
  for (u32 index = blockIdx.x; index < job.list_sizes[depth % 2]; index += gridDim.x) {
    open_node(WholeBlock{exchange}, job, large_nodes_at(job, depth)[index], index);
  }
}

PASR_KERNEL void search_nodes(const __grid_constant__ Job job, u32 depth) {
  __shared__ BucketMemory memory;
  const u32 n_items = job.list_sizes[depth % 2] * job.n_searchers;
  for (u32 item = blockIdx.x; item < n_items; item += gridDim.x) {
    const u32 index = item / job.n_searchers;
    search_node(memory, job, large_nodes_at(job, depth)[index], index, item % job.n_searchers);
  }
}

PASR_KERNEL void divide_nodes(const __grid_constant__ Job job, u32 depth) {
  __shared__ DivisionMemory memory;
  for (u32 index = blockIdx.x; index < job.list_sizes[depth % 2]; index += gridDim.x) {
    divide_node(memory, job, large_nodes_at(job, depth)[index], index);
  }
}

PASR_KERNEL void grow_subtrees(const __grid_constant__ Job job) {
  __shared__ SubtreeMemory memory;
  for (u32 index = blockIdx.x; index < job.list_sizes[kSubtreeList]; index += gridDim.x) {
    if (threadIdx.x == 0) memory.root = job.subtrees[index];
    __syncthreads();
    SubtreeGrower{job, memory}.run();
  }
}

PASR_KERNEL void add_up_answers(const __grid_constant__ Job job) {
  const u64 each = cells_per_forest(job), stride = u64{gridDim.x} * kThreads;
  for (u64 at = u64{blockIdx.x} * kThreads + threadIdx.x; at < job.n_forests * each; at += stride) {
    add_answers(job, at / each, at % each);
  }
}
