// Stable partitions without branches.
#pragma once

#include "lanes.hpp"

namespace pasr::PASR_PATH {

// Moves the elements that go left to the front of each of some parallel arrays of 32-bit elements,
// and returns their number. `left_bits(place)` has a bit for each element of the vector at `place`.
// The arrays can be read a vector past their end, and `spare` has room for padded copies of them.
template <size_t kArrays, typename LeftBits>
[[gnu::always_inline]] inline u32 partition(const std::array<i32*, kArrays>& arrays, u32 size,
                                            i32* spare, LeftBits left_bits) {
  if (size <= kLanes) {
    // The lanes past the end count as going right, which leaves them where they are.
    const u32 left = left_bits(0) & bits_within(size);
    for (i32* array : arrays) store(array, set_lanes_first(load(array), left));
    return count_bits(left);
  }

  const size_t stride = size + kPadding;
  Ints beyond[kArrays];
  for (size_t index = 0; index < kArrays; ++index) beyond[index] = load(arrays[index] + size);
  u32 n_left = 0;
  for (u32 place = 0; place < size; place += kLanes) {
    const u32 left = left_bits(place) & bits_within(size - place);
    for (size_t index = 0; index < kArrays; ++index) {
      const Ints elements = load(arrays[index] + place);
      store(arrays[index] + n_left, set_lanes_first(elements, left));
      store(spare + index * stride + (place - n_left), set_lanes_first(elements, left ^ kAllLanes));
    }
    n_left += count_bits(left);
  }
  for (u32 place = 0; place < size - n_left; place += kLanes) {
    for (size_t index = 0; index < kArrays; ++index) {
      store(arrays[index] + n_left + place, load(spare + index * stride + place));
    }
  }
  for (size_t index = 0; index < kArrays; ++index) store(arrays[index] + size, beyond[index]);
  return n_left;
}

}  // namespace pasr::PASR_PATH
