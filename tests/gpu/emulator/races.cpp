// The observer for ThreadSanitizer. It tells it that each thread of a kernel is a thread, and that
// nothing orders them but the source's barriers and fences, and the ends of a launch.
//
// Blocks take two sets of threads in turn, so a race between blocks shows if they run an odd number
// of turns apart.
#include <sanitizer/tsan_interface.h>
#include <sys/mman.h>

#include "scheduler.hpp"

extern "C" {
short __tsan_atomic16_fetch_add(volatile void*, short, int);
int __tsan_atomic32_fetch_add(volatile void*, int, int);
long long __tsan_atomic64_fetch_add(volatile void*, long long, int);
int __tsan_atomic32_load(const volatile void*, int);
long long __tsan_atomic64_load(const volatile void*, int);
}

namespace emulator::observer {

const unsigned n_stack_sets = 2;

namespace {

// ThreadSanitizer knows a point of synchronisation by an address.
struct ThreadSet {
  void* fibers[kMostThreads];
  long barriers[4 * kMostThreads], ended;
};
ThreadSet sets[n_stack_sets], *current;
long block_began, fenced;
void* host;
unsigned n_blocks_run;

}  // namespace

void launch_begins() {
  host = __tsan_get_current_fiber();
  n_blocks_run = 0;
}

void launch_ends() {
  for (ThreadSet& set : sets) __tsan_acquire(&set.ended);
}

void block_begins(void* shared_memory, size_t n_bytes) {
  current = &sets[n_blocks_run++ % n_stack_sets];
  // Fresh pages make it forget the last block's use of them.
  mmap(shared_memory, n_bytes, PROT_READ | PROT_WRITE, MAP_FIXED | MAP_PRIVATE | MAP_ANONYMOUS, -1,
       0);
  for (void*& fiber : current->fibers) fiber = fiber ? fiber : __tsan_create_fiber(0);
}

void block_ends() {}

void switching_to(int thread) {
  if (__tsan_get_current_fiber() == host) __tsan_release(&block_began);
  __tsan_switch_to_fiber(thread < 0 ? host : current->fibers[thread],
                         __tsan_switch_to_fiber_no_sync);
}

void thread_begins() { __tsan_acquire(&block_began); }
void thread_ends() { __tsan_release(&current->ended); }
void arriving_at(unsigned barrier) { __tsan_release(&current->barriers[barrier]); }
void leaving(unsigned barrier) { __tsan_acquire(&current->barriers[barrier]); }
void block_has_met() {}

// Stronger than a device's fence, which orders only through an atomic that follows it.
void fence() {
  __tsan_acquire(&fenced);
  __tsan_release(&fenced);
}

void atomic(void* address, size_t n_bytes, const void*) {
  if (n_bytes == 4) __tsan_atomic32_fetch_add(address, 0, __ATOMIC_RELAXED);
  if (n_bytes == 8) __tsan_atomic64_fetch_add(address, 0, __ATOMIC_RELAXED);
}

}  // namespace emulator::observer

// On a device a volatile access is a relaxed atomic one.
#pragma GCC visibility push(hidden)
extern "C" {
void __tsan_volatile_write2(void* word) { __tsan_atomic16_fetch_add(word, 0, __ATOMIC_RELAXED); }
void __tsan_volatile_read4(void* word) { __tsan_atomic32_load(word, __ATOMIC_RELAXED); }
void __tsan_volatile_read8(void* word) { __tsan_atomic64_load(word, __ATOMIC_RELAXED); }
}
#pragma GCC visibility pop
