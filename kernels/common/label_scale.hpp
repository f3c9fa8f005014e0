// The thresholds by which a node's labels are put in fixed point, for every grower.
#pragma once

#include "portable.hpp"

namespace pasr {

// A node whose labels span less than this is pure; it keeps the fixed-point scale finite.
constexpr float kSmallestRange = 1e-20f;

// The total hessians from which the mean rule centres a node on its mean, and scales it by its mean
// deviation. The score ignores the centre, but a bucket search's bounds are tight only at the mean.
constexpr i32 kCentredFrom = 48, kTightFrom = 4096;

}  // namespace pasr
