// One forest's mean and between-tree variance. A warp takes a cell (a query, or one class at a
// query), so its lanes read neighbouring trees.
#include "grid.cuh"

using namespace pasr;

// Every lane gets the total, added in the same order on every run.
static __device__ inline double warp_sum(double value) {
  for (int distance = kWarpSize / 2; distance > 0; distance /= 2) {
    value += __shfl_xor_sync(0xffffffffu, value, distance);
  }
  return value;
}

// `values` has shape (n_cells, n_trees), and `moments` has shape (2, n_cells).
extern "C" __global__ void tree_moments(const double* values, i64 n_cells, i64 n_trees,
                                        double* moments) {
  const int lane = threadIdx.x % kWarpSize;
  const i64 n_warps = threads_in_grid() / kWarpSize;
  for (i64 cell = thread_in_grid() / kWarpSize; cell < n_cells; cell += n_warps) {
    const double* trees = values + cell * n_trees;
    // Offsets from the first tree keep their digits when the mean is large.
    const double origin = trees[0];
    double sum = 0;
    for (i64 tree = lane; tree < n_trees; tree += kWarpSize) sum += trees[tree] - origin;
    const double mean_offset = warp_sum(sum) / n_trees;

    double squares = 0;
    for (i64 tree = lane; tree < n_trees; tree += kWarpSize) {
      const double deviation = (trees[tree] - origin) - mean_offset;
      squares += deviation * deviation;
    }
    squares = warp_sum(squares);
    if (lane == 0) {
      moments[cell] = origin + mean_offset;
      moments[n_cells + cell] = n_trees > 1 ? squares / (n_trees - 1) : 0.0;
    }
  }
}
