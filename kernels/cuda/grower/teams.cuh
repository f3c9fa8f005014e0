// A team is the threads that work on one node: a block, some lanes of a warp, or one thread. Every
// member makes the same calls, and gets the same totals. A type that can be totalled has an
// overload of `merged`, whose result does not depend on the order of merging.
#pragma once

#include "job.cuh"

namespace pasr {

constexpr u32 kLanes = 32, kThreads = 256, kWarps = kThreads / kLanes;
constexpr u32 kAllLanes = 0xffffffffu;

PASR_DEVICE u32 lane() { return threadIdx.x % kLanes; }
PASR_DEVICE u32 warp() { return threadIdx.x / kLanes; }
PASR_DEVICE u32 bit_width(u32 value) { return 32 - __clz(value); }
PASR_DEVICE u32 bit_floor(u32 positive) { return 1u << (bit_width(positive) - 1); }
PASR_DEVICE u32 divide_up(u32 size, u32 step) { return (size + step - 1) / step; }

PASR_DEVICE i32 merged(i32 a, i32 b) { return a + b; }
PASR_DEVICE u64 merged(u64 a, u64 b) { return a + b; }

// Of the members, in order, those before this one that raised a flag, and all that did.
struct Raised {
  u32 before, total;
};

// The `value` of lane `source`.
template <typename Value>
PASR_DEVICE Value shuffle(u32 mask, Value value, u32 source) {
  u32 words[sizeof(Value) / 4];
  memcpy(words, &value, sizeof value);
#pragma unroll
  for (u32 word = 0; word < sizeof(Value) / 4; ++word) {
    words[word] = __shfl_sync(mask, words[word], source);
  }
  memcpy(&value, words, sizeof value);
  return value;
}

struct OneThread {
  PASR_METHOD u32 size() const { return 1; }
  PASR_METHOD u32 member() const { return 0; }

  template <typename Value>
  PASR_METHOD Value total(Value value) const {
    return value;
  }
};

// Neighbouring lanes, a power of two of them.
struct SomeLanes {
  u32 width;

  PASR_METHOD u32 size() const { return width; }
  PASR_METHOD u32 member() const { return threadIdx.x & (width - 1); }
  PASR_METHOD u32 mask() const { return kAllLanes >> (kLanes - width) << (lane() - member()); }

  template <typename Value>
  PASR_METHOD Value total(Value value) const {
    for (u32 distance = width / 2; distance > 0; distance /= 2) {
      value = merged(value, shuffle(mask(), value, lane() ^ distance));
    }
    return value;
  }

  PASR_METHOD u32 from_leader(u32 value) const { return shuffle(mask(), value, lane() - member()); }

  PASR_METHOD Raised count(bool flag) const {
    const u32 flags = __ballot_sync(mask(), flag);
    return {static_cast<u32>(__popc(flags & ((1u << lane()) - 1))),
            static_cast<u32>(__popc(flags))};
  }
};

// Shared memory through which a block's warps pass a value each.
struct Exchange {
  u32 words[kWarps][4];
};

struct WholeBlock {
  Exchange& exchange;

  PASR_METHOD u32 size() const { return kThreads; }
  PASR_METHOD u32 member() const { return threadIdx.x; }

  template <typename Value>
  PASR_METHOD Value total(Value value) const {
    post(SomeLanes{kLanes}.total(value));
    value = posted<Value>(0);
    for (u32 other = 1; other < kWarps; ++other) value = merged(value, posted<Value>(other));
    __syncthreads();
    return value;
  }

  // The total over the threads before this one, where Value{} is the total of none.
  template <typename Value>
  PASR_METHOD Value total_before(Value value) const {
    for (u32 distance = 1; distance < kLanes; distance *= 2) {
      const Value lower = shuffle(kAllLanes, value, (lane() - distance) % kLanes);
      if (lane() >= distance) value = merged(lower, value);
    }
    post(value);
    value = shuffle(kAllLanes, value, (lane() - 1) % kLanes);
    if (lane() == 0) value = Value{};
    for (u32 other = 0; other < warp(); ++other) value = merged(posted<Value>(other), value);
    __syncthreads();
    return value;
  }

  PASR_METHOD Raised count(bool flag) const {
    Raised raised = SomeLanes{kLanes}.count(flag);
    post(raised.total);
    raised.total = 0;
    for (u32 other = 0; other < kWarps; ++other) {
      raised.before += other < warp() ? posted<u32>(other) : 0;
      raised.total += posted<u32>(other);
    }
    __syncthreads();
    return raised;
  }

 private:
  // Shows the value of each warp's last lane to the block.
  template <typename Value>
  PASR_METHOD void post(const Value& value) const {
    static_assert(sizeof(Value) <= sizeof exchange.words[0], "the exchange is too small");
    if (lane() == kLanes - 1) memcpy(exchange.words[warp()], &value, sizeof value);
    __syncthreads();
  }

  template <typename Value>
  PASR_METHOD Value posted(u32 by_warp) const {
    Value value;
    memcpy(&value, exchange.words[by_warp], sizeof value);
    return value;
  }
};

// The total of term(0), ..., term(size - 1), where `none` is the total of no terms.
template <typename Team, typename Value, typename Term>
PASR_DEVICE Value fold(const Team& team, u32 size, Value none, Term term) {
  for (u32 place = team.member(); place < size; place += team.size()) {
    none = merged(none, term(place));
  }
  return team.total(none);
}

// Calls visit(place, chosen, chosen places before it) for each place, and returns the number
// chosen.
template <typename Team, typename Choose, typename Visit>
PASR_DEVICE u32 number_chosen(const Team& team, u32 size, Choose choose, Visit visit) {
  u32 n_chosen = 0;
  for (u32 first = 0; first < size; first += team.size()) {
    const u32 place = first + team.member();
    const bool chosen = place < size && choose(place);
    const Raised raised = team.count(chosen);
    if (place < size) visit(place, chosen, n_chosen + raised.before);
    n_chosen += raised.total;
  }
  return n_chosen;
}

// A stable partition: calls move(place, new place) for each place. The two sides are to begin at
// `left` and `right`.
template <typename Team, typename GoesLeft, typename Move>
PASR_DEVICE void partition(const Team& team, u32 size, u32 left, u32 right, GoesLeft goes_left,
                           Move move) {
  number_chosen(team, size, goes_left, [&](u32 place, bool is_left, u32 n_before) {
    move(place, is_left ? left + n_before : right + place - n_before);
  });
}

// For a word that other threads may be writing, where any value that it has held will do.
template <typename Word>
PASR_DEVICE Word peek(const Word& word) {
  return *static_cast<const volatile Word*>(&word);
}

}  // namespace pasr
