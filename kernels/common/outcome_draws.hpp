// One row's synthetic outcome. `replicate_key` is derive(outcome stream, replicate).
#pragma once

#include "random.hpp"

namespace pasr {

PASR_SHARED double draw_uniform(Key replicate_key, u64 row) {
  return uniform_real(derive(replicate_key, row));
}

// Box-Muller, cosine branch.
PASR_SHARED double draw_normal(Key replicate_key, u64 row) {
  const Key row_key = derive(replicate_key, row);
  const double radius = sqrt(-2.0 * log(uniform_real(derive(row_key, 0))));
  return radius * cos(6.283185307179586 * uniform_real(derive(row_key, 1)));
}

}  // namespace pasr
