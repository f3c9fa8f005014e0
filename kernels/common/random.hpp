// The counter-based generator. A key names a stream; derive(key, i) is the stream's i-th value and
// also the key of its i-th substream, so any draw can be made without making the others.
#pragma once

#include "portable.hpp"

namespace pasr {

using Key = u64;

// The SplitMix64 output function (Steele, Lea and Flood, 2014) at position `counter`.
PASR_SHARED Key derive(Key key, u64 counter) {
  u64 bits = key + 0x9e3779b97f4a7c15ULL * (counter + 1);
  bits = (bits ^ (bits >> 30)) * 0xbf58476d1ce4e5b9ULL;
  bits = (bits ^ (bits >> 27)) * 0x94d049bb133111ebULL;
  return bits ^ (bits >> 31);
}

// An integer in [0, bound), from the top 39 bits. Needs bound <= 2^25.
PASR_SHARED u32 uniform_below(u64 bits, u32 bound) {
  return static_cast<u32>(((bits >> 25) * bound) >> 39);
}

// A real number strictly between 0 and 1.
PASR_SHARED double uniform_real(u64 bits) {
  return (static_cast<double>(bits >> 12) + 0.5) * (1.0 / 4503599627370496.0);
}

}  // namespace pasr
