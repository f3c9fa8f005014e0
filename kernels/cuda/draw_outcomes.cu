// Synthetic outcomes for replicates first, first + 1, ..., from the same generator as on the CPU.
// `outcomes` has shape (n_replicates, n_rows), and a thread makes one value.
#include "../common/outcome_draws.hpp"
#include "grid.cuh"

using namespace pasr;

// `mean` and `deviation` have shape (n_rows).
extern "C" __global__ void draw_gaussian(const double* mean, const double* deviation, u64 key,
                                         i64 first, i64 n_replicates, i64 n_rows,
                                         double* outcomes) {
  for (i64 cell = thread_in_grid(); cell < n_replicates * n_rows; cell += threads_in_grid()) {
    const i64 row = cell % n_rows;
    const Key replicate_key = derive(key, first + cell / n_rows);
    outcomes[cell] = mean[row] + deviation[row] * draw_normal(replicate_key, row);
  }
}

// `probabilities` has shape (width, n_rows). A width of 1 holds the probability of class 1 of two.
extern "C" __global__ void draw_classes(const double* probabilities, i64 width, u64 key, i64 first,
                                        i64 n_replicates, i64 n_rows, double* outcomes) {
  for (i64 cell = thread_in_grid(); cell < n_replicates * n_rows; cell += threads_in_grid()) {
    const i64 row = cell % n_rows;
    const double uniform = draw_uniform(derive(key, first + cell / n_rows), row);
    int code = width == 1 && uniform < probabilities[row];
    double cumulative = 0;
    for (i64 column = 0; column + 1 < width; ++column) {
      cumulative += probabilities[column * n_rows + row];
      code += uniform >= cumulative;
    }
    outcomes[cell] = code;
  }
}
