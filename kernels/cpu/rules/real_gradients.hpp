// Real gradients and hessians, and their conversion to fixed point.
#pragma once

#include <vector>

#include "split_rule.hpp"

namespace pasr {

struct RealGradients {
  std::vector<double> values;  // channel by channel, one value a row; each adds up to zero
  std::vector<double> hessians;

  void resize(u32 n_channels, u32 size) {
    values.resize(size_t{n_channels} * size);
    hessians.resize(size);
  }

  // Returns false if every gradient is zero.
  bool quantise(Gradients& gradients) const;
};

}  // namespace pasr
