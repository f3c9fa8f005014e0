// Stable partitions without branches.
//
// They overwrite up to two vectors past the end of their range. The grower finishes right children
// first, so whatever lies there is no longer needed.
#pragma once

#include "split_search.hpp"

namespace pasr::PASR_PATH {

// Partitions `kArrays` parallel arrays of 32-bit elements, a vector at a time and in order. The
// first array holds indices.
template <u32 kArrays>
class Partition {
 public:
  // `spare` has room for `kArrays` runs of `size + kPadding` elements.
  Partition(const std::array<void*, kArrays>& arrays, u32 size, i32* spare)
      : arrays_(arrays), size_(size), spare_(spare) {}

  // `left` has a bit for each of the elements from `place` on that goes left.
  void add(u32 place, u32 left) {
    left &= bits_within(size_ - place);
    for (u32 index = 0; index < kArrays; ++index) {
      const Ints elements = load(array(index) + place);
      store(array(index) + n_left_, set_lanes_first(elements, left));
      if (size_ > kLanes) {
        store(spare(index) + (place - n_left_), set_lanes_first(elements, left ^ kAllLanes));
      }
    }
    n_left_ += count_bits(left);
  }

  // Returns the number of elements on the left.
  u32 finish() {
    if (size_ <= kLanes) return n_left_;
    // What is copied past the end will be looked up in spare lanes, so it must be a valid index.
    store(spare(0) + (size_ - n_left_), Ints{});
    for (u32 place = 0; place < size_ - n_left_; place += kLanes) {
      for (u32 index = 0; index < kArrays; ++index) {
        store(array(index) + n_left_ + place, load(spare(index) + place));
      }
    }
    return n_left_;
  }

 private:
  i32* array(u32 index) const { return static_cast<i32*>(arrays_[index]); }
  i32* spare(u32 index) const { return spare_ + size_t{index} * (size_ + kPadding); }

  std::array<void*, kArrays> arrays_;
  u32 size_;
  i32* spare_;
  u32 n_left_ = 0;
};

}  // namespace pasr::PASR_PATH
