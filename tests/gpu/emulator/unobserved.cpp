// The observer of an ordinary run.
#include "scheduler.hpp"

namespace emulator::observer {

const unsigned n_stack_sets = 1;

void launch_begins() {}
void launch_ends() {}
void block_begins(void*, size_t) {}
void block_ends() {}
void switching_to(int) {}
void thread_begins() {}
void thread_ends() {}
void arriving_at(unsigned) {}
void leaving(unsigned) {}
void block_has_met() {}
void fence() {}

// AddressSanitizer's check, if it is loaded, since the scheduler is not instrumented.
extern "C" [[gnu::weak, gnu::visibility("default")]] void __asan_storeN(void*, size_t);

void atomic(void* address, size_t n_bytes, const void*) {
  if (__asan_storeN) __asan_storeN(address, n_bytes);
}

}  // namespace emulator::observer
