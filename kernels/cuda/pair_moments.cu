// The centred cross-moments of paired predictions: the device's PairMoments.from_pairs.
//
// A block takes a tile of 32 neighbouring cells, one for each lane, so reads are coalesced. Its
// warps share out the replicates, and their sums meet in shared memory in a fixed order.
#include "grid.cuh"

using namespace pasr;

constexpr int kWarps = kBlockSize / kWarpSize;

struct Pair {
  double a, b;
};

// One cell's column of an array of shape (n_replicates, 2, n_cells).
struct PairColumn {
  const double* first;
  i64 n_cells;

  __device__ Pair operator[](i64 replicate) const {
    return {first[2 * replicate * n_cells], first[(2 * replicate + 1) * n_cells]};
  }
};

// See pool_trees in gpu_pasr/_core/moments.py.
static __device__ inline Pair pool_trees(Pair mean, Pair variance, i64 n_trees, double sign) {
  const double centre = (mean.a + mean.b) / 2, half_gap = (mean.a - mean.b) / 2;
  const double within = (variance.a + variance.b) * ((n_trees - 1.0) / (2.0 * n_trees));
  const double pooled_gap = sign * sqrt((within + half_gap * half_gap) / (2.0 * n_trees - 1));
  return {centre + pooled_gap, centre - pooled_gap};
}

// The total of `value` over this lane in every warp. The whole block must call it.
static __device__ inline double sum_over_warps(double value) {
  __shared__ double partial[kBlockSize];
  partial[threadIdx.x] = value;
  __syncthreads();
  double total = 0;
  for (int warp = 0; warp < kWarps; ++warp) {
    total += partial[warp * kWarpSize + threadIdx.x % kWarpSize];
  }
  __syncthreads();
  return total;
}

// `means` and `variances` have shape (n_replicates, 2, n_cells), and `signs` (n_replicates).
// `pooled_trees` is the trees in a forest, or 0 to leave the pairs as they are.
// `moments` has shape (9, n_cells), in the order of PairMoments' fields.
extern "C" __global__ void pair_moments(const double* means, const double* variances,
                                        const double* signs, i64 pooled_trees, i64 n_replicates,
                                        i64 n_cells, double* moments) {
  const int warp = threadIdx.x / kWarpSize;
  for (i64 tile = blockIdx.x; tile * kWarpSize < n_cells; tile += gridDim.x) {
    // Lanes past the end repeat the last cell, so that every thread reaches every barrier.
    const i64 own_cell = tile * kWarpSize + threadIdx.x % kWarpSize;
    const i64 cell = own_cell < n_cells ? own_cell : n_cells - 1;
    const PairColumn mean{means + cell, n_cells}, variance{variances + cell, n_cells};
    // Offsets from the first prediction keep their digits when the mean is large.
    const double origin = mean[0].a;
    const auto offsets = [&](i64 replicate) {
      const Pair pair{mean[replicate].a - origin, mean[replicate].b - origin};
      if (pooled_trees == 0) return pair;
      return pool_trees(pair, variance[replicate], pooled_trees, signs[replicate]);
    };
    const auto store = [&](int field, double value) {
      if (warp == 0 && own_cell < n_cells) moments[field * n_cells + cell] = value;
    };

    double sum_a = 0, sum_b = 0, sum_variance = 0;
    for (i64 replicate = warp; replicate < n_replicates; replicate += kWarps) {
      const Pair pair = offsets(replicate);
      sum_a += pair.a;
      sum_b += pair.b;
      sum_variance += variance[replicate].a + variance[replicate].b;
    }
    const double centre_a = sum_over_warps(sum_a) / n_replicates;
    const double centre_b = sum_over_warps(sum_b) / n_replicates;
    store(0, origin + centre_a);
    store(1, origin + centre_b);
    store(2, sum_over_warps(sum_variance) / (2 * n_replicates));

    double aa = 0, bb = 0, ab = 0, aab = 0, abb = 0, aabb = 0;
    for (i64 replicate = warp; replicate < n_replicates; replicate += kWarps) {
      const Pair pair = offsets(replicate);
      const double a = pair.a - centre_a, b = pair.b - centre_b, product = a * b;
      aa += a * a;
      bb += b * b;
      ab += product;
      aab += a * product;
      abb += b * product;
      aabb += product * product;
    }
    store(3, sum_over_warps(aa));
    store(4, sum_over_warps(bb));
    store(5, sum_over_warps(ab));
    store(6, sum_over_warps(aab));
    store(7, sum_over_warps(abb));
    store(8, sum_over_warps(aabb));
  }
}
