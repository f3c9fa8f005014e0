// What a kernel's source, the scheduler and the observers ask of each other.
#pragma once

#include <cstddef>
#include <cstdint>

#pragma GCC visibility push(hidden)

struct Dimension {
  unsigned x;
};
extern Dimension threadIdx, blockIdx, gridDim;

namespace emulator {

constexpr unsigned kWarpSize = 32, kMostThreads = 256;

// From the scheduler. `line` tells one barrier in the source from another.
bool meet_block(bool flag, int line);

enum class Meeting { kBarrier, kShuffle, kBallot };
uint64_t meet_lanes(Meeting kind, unsigned mask, uint64_t value, unsigned source_lane);

enum class Atomic { kAdd, kMax, kIncrement };
template <typename Word>
Word update(Atomic operation, Word* address, Word value);

bool is_shared_memory(const void* address);
bool is_on_a_stack(const void* address);

// From an observer: races.cpp, counts.cpp or unobserved.cpp. Threads are numbered within a block.
namespace observer {

void launch_begins();
void launch_ends();
void block_begins(void* shared_memory, size_t n_bytes);
void block_ends();
void switching_to(int thread);  // -1 for the scheduler
void thread_begins();
void thread_ends();
// `barrier` is below 2 * 2 * kMostThreads, and differs between a barrier's successive uses.
void arriving_at(unsigned barrier);
void leaving(unsigned barrier);
void block_has_met();
void fence();
void atomic(void* address, size_t n_bytes, const void* site);

// How many blocks in a row get stacks of their own.
extern const unsigned n_stack_sets;

}  // namespace observer

}  // namespace emulator

#pragma GCC visibility pop
