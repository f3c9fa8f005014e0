// Sizes that the engine's 32-bit sums and indices rely on.
#pragma once

#include <stdexcept>

#include "../common/portable.hpp"

namespace pasr {

constexpr u32 kMaxRows = 1u << 24;  // of X, of one tree's sample, and of one batch of queries
constexpr u32 kMaxFeatures = 1u << 24;
constexpr u32 kMaxClasses = 256;
constexpr u32 kMaxDelegates = 64;

// Spare elements after a row buffer, so that a whole vector can be read or written at its end.
constexpr u32 kPadding = 16;

inline void require(bool holds, const char* message) {
  if (!holds) throw std::invalid_argument(message);
}

}  // namespace pasr
