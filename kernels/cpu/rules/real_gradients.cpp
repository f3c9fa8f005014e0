#include "real_gradients.hpp"

#include <algorithm>
#include <cmath>

#include "../../common/split_score.hpp"

namespace pasr {

bool RealGradients::quantise(Gradients& gradients) const {
  constexpr double kHessianBudget = 1 << 29;
  const u32 size = static_cast<u32>(hessians.size());
  double hessian_sum = 0, magnitude = 0;
  for (const double hessian : hessians) hessian_sum += hessian;
  for (const double value : values) magnitude += std::abs(value);
  const double hessian_scale = kHessianBudget / hessian_sum;
  const double scale = gradient_budget(static_cast<i32>(kHessianBudget)) / magnitude;
  if (!std::isnormal(scale) || !std::isnormal(hessian_scale)) return false;

  gradients.shape(static_cast<u32>(values.size() / size), size);
  gradients.total_hessian = 0;
  for (u32 place = 0; place < size; ++place) {
    gradients.hessians[place] = 1 + static_cast<i32>(hessians[place] * hessian_scale);
    gradients.total_hessian += gradients.hessians[place];
  }
  std::fill_n(gradients.hessians.data() + size, kPadding, 0);

  double max_ratio = 0;
  for (u32 channel = 0; channel < gradients.n_channels; ++channel) {
    const double* real = values.data() + size_t{channel} * size;
    i32* fixed = gradients.channel(channel);
    i32 total = 0;
    for (u32 place = 0; place < size; ++place) {
      const double scaled = real[place] * scale;
      fixed[place] = static_cast<i32>(scaled + std::copysign(0.5, scaled));
      total += fixed[place];
      max_ratio = std::max(max_ratio, (std::abs(scaled) + 1) / gradients.hessians[place]);
    }
    gradients.totals[channel] = total;
    std::fill_n(fixed + size, kPadding, 0);
  }
  gradients.max_ratio = static_cast<float>(max_ratio);
  return true;
}

}  // namespace pasr
