// Runs a kernel on the CPU, one block after another.
//
// Each thread has a stack, and runs until a barrier, a shuffle or a ballot holds it. The threads
// freed last run first, so a lane gets as far ahead of its warp, and a warp of its block, as the
// source allows. A missing barrier then gives a wrong answer in some order.
//
// Each observer includes this file, and is compiled without instrumentation.
#pragma once

#include <algorithm>
#include <bit>
#include <cstring>
#include <numeric>
#include <random>
#include <vector>

#include "context.hpp"
#include "runtime.hpp"

Dimension threadIdx, blockIdx, gridDim;

// This file is linked last, so the kernels' variables have whole pages to themselves.
[[gnu::section("shared_memory"), gnu::used]] alignas(4096) static char last_page[1];
extern "C" [[gnu::visibility("hidden")]] char __start_shared_memory[];

namespace emulator {

namespace {

// The odd size keeps the tops of the stacks in different cache sets.
constexpr size_t kStackBytes = (1 << 16) + 320, kMostStackSets = 2;
constexpr unsigned kForward = 0, kReverse = 1;  // any other order is a seed

struct Thread {
  Context context;
  uint64_t value, result;
  unsigned source_lane;
};

struct Barrier {
  unsigned n_arrived, n_uses, mask;
  int tag;  // what all who meet here must agree on
};

alignas(64) char stacks[kMostStackSets][kMostThreads][kStackBytes];
Context scheduler;
Thread threads[kMostThreads];
unsigned ready[kMostThreads], n_ready, n_threads, n_finished;
// The block's, and one for each node of the binary tree of each warp's lanes.
Barrier barriers[2 * kMostThreads];
bool any_flag;

void (*kernel)(void**);
void** arguments;
unsigned order;
std::minstd_rand shuffler;
const char* failure;

template <typename Iterator>
void arrange(Iterator begin, Iterator end) {
  if (order == kReverse) std::reverse(begin, end);
  if (order > kReverse) std::shuffle(begin, end, shuffler);
}

void make_ready(unsigned first, unsigned count) {
  for (unsigned step = count; step-- > 0;) ready[n_ready++] = first + step;
  if (order != kForward) arrange(ready + n_ready - count, ready + n_ready);
}

void run_next(Context& current) {
  const int next = n_ready > 0 ? static_cast<int>(threadIdx.x = ready[--n_ready]) : -1;
  Context& context = next < 0 ? scheduler : threads[next].context;
  if (&context == &current) return;
  observer::switching_to(next);
  current.switch_to(context);
}

void fail(const char* message) {
  failure = message;
  n_ready = 0;
  run_next(threads[threadIdx.x].context);
}

void run_thread() {
  observer::thread_begins();
  kernel(arguments);
  observer::thread_ends();
  ++n_finished;
  run_next(threads[threadIdx.x].context);
}

// Holds this thread until all of [first, first + count) are here; the last calls `conclude`.
template <typename Conclude>
uint64_t meet(unsigned number, unsigned first, unsigned count, int tag, bool orders_memory,
              Conclude conclude) {
  Thread& self = threads[threadIdx.x];
  Barrier& barrier = barriers[number];
  if (barrier.n_arrived > 0 && barrier.tag != tag) fail("threads wait at different barriers");
  barrier.tag = tag;
  const unsigned use = 2 * number + barrier.n_uses % 2;
  if (orders_memory) observer::arriving_at(use);
  if (++barrier.n_arrived == count) {
    barrier.n_arrived = 0;
    barrier.n_uses += orders_memory;
    conclude();
    make_ready(first, count);
  }
  run_next(self.context);
  if (orders_memory) observer::leaving(use);
  return self.result;
}

void run_block(unsigned stack_set) {
  observer::block_begins(__start_shared_memory, last_page - __start_shared_memory);
  std::memset(__start_shared_memory, order % 2 ? 0xff : 0x5a, last_page - __start_shared_memory);
  std::fill_n(barriers, 2 * n_threads, Barrier{});
  for (unsigned thread = 0; thread < n_threads; ++thread) {
    threads[thread].context.start(stacks[stack_set][thread], kStackBytes, run_thread);
  }
  n_finished = n_ready = any_flag = 0;
  make_ready(0, n_threads);
  run_next(scheduler);
  if (n_finished < n_threads && !failure) failure = "some threads never reach a barrier";
  observer::block_ends();
}

}  // namespace

bool meet_block(bool flag, int line) {
  any_flag |= flag;
  return meet(0, 0, n_threads, line, true, [] {
    for (unsigned thread = 0; thread < n_threads; ++thread) threads[thread].result = any_flag;
    any_flag = false;
    observer::block_has_met();
  });
}

uint64_t meet_lanes(Meeting kind, unsigned mask, uint64_t value, unsigned source_lane) {
  const unsigned lane = threadIdx.x % kWarpSize, lane_zero = threadIdx.x - lane;
  const unsigned low = std::countr_zero(mask), count = kWarpSize - std::countl_zero(mask) - low;
  if (!(mask >> lane & 1)) fail("a lane is not in its own mask");
  if ((count & (count - 1)) || (low & (count - 1)) || mask != ~0u >> (kWarpSize - count) << low) {
    fail("only an aligned power of two of lanes can meet");
  }
  if (kind == Meeting::kShuffle && (source_lane >= kWarpSize || !(mask >> source_lane & 1))) {
    fail("a shuffle reads a lane that is not in its mask");
  }
  Thread* lanes = threads + lane_zero;
  lanes[lane].value = value;
  lanes[lane].source_lane = source_lane;
  const unsigned number = 2 * lane_zero + ((kWarpSize + low) >> std::countr_zero(count));
  // A shuffle or a ballot promises nothing about memory.
  return meet(
      number, lane_zero + low, count, static_cast<int>(kind), kind == Meeting::kBarrier, [&] {
        uint64_t votes = 0;
        for (unsigned at = low; kind == Meeting::kBallot && at < low + count; ++at) {
          votes |= lanes[at].value << at;
        }
        for (unsigned at = low; at < low + count; ++at) {
          lanes[at].result = kind == Meeting::kShuffle ? lanes[lanes[at].source_lane].value : votes;
        }
      });
}

template <typename Word>
Word update(Atomic operation, Word* address, Word value) {
  observer::atomic(address, sizeof value, __builtin_return_address(0));
  const Word old = *address;
  if (operation == Atomic::kAdd) *address = old + value;
  if (operation == Atomic::kMax) *address = std::max(old, value);
  if (operation == Atomic::kIncrement) *address = old >= value ? 0 : old + 1;
  return old;
}

template int update(Atomic, int*, int);
template unsigned update(Atomic, unsigned*, unsigned);
template unsigned long long update(Atomic, unsigned long long*, unsigned long long);

bool is_shared_memory(const void* address) {
  return address >= __start_shared_memory && address < last_page;
}

bool is_on_a_stack(const void* address) { return address >= stacks && address < &stacks + 1; }

// Returns what went wrong, or null.
extern "C" const char* emulate(void (*entry)(void**), unsigned n_blocks, unsigned block_size,
                               unsigned thread_order, void** kernel_arguments) {
  if (block_size % kWarpSize != 0 || block_size > kMostThreads) return "unsupported block size";
  kernel = entry, arguments = kernel_arguments, failure = nullptr;
  gridDim.x = n_blocks, n_threads = block_size;
  shuffler.seed(order = thread_order);
  std::vector<unsigned> blocks(n_blocks);
  std::iota(blocks.begin(), blocks.end(), 0);
  arrange(blocks.begin(), blocks.end());
  observer::launch_begins();
  for (unsigned step = 0; step < n_blocks && !failure; ++step) {
    blockIdx.x = blocks[step];
    run_block(step % observer::n_stack_sets);
  }
  observer::launch_ends();
  return failure;
}

}  // namespace emulator
