// Ranks a column's values.
#pragma once

#include <span>
#include <vector>

#include "../common/portable.hpp"

namespace pasr {

// Returns each value's rank among the distinct values, from 1, or 0 if it is NaN. `distinct` is
// given those values by rank, with a NaN at each end.
std::vector<u32> rank_values(std::span<const double> values, std::vector<double>& distinct);

}  // namespace pasr
