// Runs a CUDA kernel's source on the CPU, one block after another.
//
// A block's threads are fibers, each running until a barrier holds it, in forward or reverse order;
// a missing barrier then gives a wrong answer in at least one order. With EMULATE_WITH_THREADS they
// are real threads, which the sanitizers can follow.
#pragma once

#include <pthread.h>
#include <setjmp.h>
#include <ucontext.h>

#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <utility>

#define __global__
#define __device__
#define __shared__ static

struct Dimension {
  unsigned x;
};
static Dimension blockIdx, gridDim;
static thread_local Dimension threadIdx;

namespace emulator {

constexpr unsigned kWarpSize = 32, kMostThreads = 1024;
static unsigned n_threads;
static void (*run_kernel)();

[[noreturn]] static void fail(const char* message) {
  std::fprintf(stderr, "emulator: %s\n", message);
  std::abort();
}

#ifdef EMULATE_WITH_THREADS

// ThreadSanitizer misses races across std::barrier, but not across this one.
struct Barrier {
  pthread_barrier_t barrier;
  void open(unsigned size) { pthread_barrier_init(&barrier, nullptr, size); }
  void wait() { pthread_barrier_wait(&barrier); }
  void close() { pthread_barrier_destroy(&barrier); }
};

static void run_threads(bool) {
  static pthread_t threads[kMostThreads];
  const auto body = [](void* index) -> void* {
    threadIdx.x = static_cast<unsigned>(reinterpret_cast<size_t>(index));
    run_kernel();
    return nullptr;
  };
  for (size_t i = 0; i < n_threads; ++i) {
    if (pthread_create(&threads[i], nullptr, body, reinterpret_cast<void*>(i))) fail("no thread");
  }
  for (size_t i = 0; i < n_threads; ++i) pthread_join(threads[i], nullptr);
}

#else

struct Fiber {
  jmp_buf position;
  bool is_started, is_waiting, is_done;
  alignas(16) char stack[1 << 16];
};
static Fiber fibers[kMostThreads];
static jmp_buf scheduler;

// Unlike swapcontext, this makes no system call.
[[gnu::noinline]] static void switch_between(jmp_buf from, jmp_buf to) {
  if (_setjmp(from) == 0) _longjmp(to, 1);
}

static void run_fiber() {
  for (Fiber& fiber = fibers[threadIdx.x];; switch_between(fiber.position, scheduler)) {
    run_kernel();
    fiber.is_done = true;
  }
}

[[gnu::noinline]] static void resume(Fiber& fiber) {
  if (fiber.is_started) return switch_between(scheduler, fiber.position);
  fiber.is_started = true;
  static ucontext_t context;
  getcontext(&context);
  context.uc_stack.ss_sp = fiber.stack;
  context.uc_stack.ss_size = sizeof fiber.stack;
  makecontext(&context, run_fiber, 0);
  if (_setjmp(scheduler) == 0) setcontext(&context);
}

struct Barrier {
  unsigned size, n_arrived;
  Fiber* arrived[kMostThreads];

  void open(unsigned n_members) { size = n_members, n_arrived = 0; }
  void wait() {
    Fiber& fiber = fibers[threadIdx.x];
    fiber.is_waiting = true;
    arrived[n_arrived++] = &fiber;
    if (n_arrived == size) {
      while (n_arrived > 0) arrived[--n_arrived]->is_waiting = false;
    }
    switch_between(fiber.position, scheduler);
  }
  void close() {}
};

static void run_threads(bool reverse) {
  for (unsigned i = 0; i < n_threads; ++i) fibers[i].is_done = false;
  for (unsigned n_left = n_threads; n_left > 0;) {
    bool any_ran = false;
    for (unsigned step = 0; step < n_threads; ++step) {
      threadIdx.x = reverse ? n_threads - 1 - step : step;
      Fiber& fiber = fibers[threadIdx.x];
      if (fiber.is_waiting || fiber.is_done) continue;
      resume(fiber);
      any_ran = true;
      n_left -= fiber.is_done;
    }
    if (!any_ran) fail("some threads never reach a barrier at which others wait");
  }
}

#endif

static Barrier block_barrier, warp_barriers[kMostThreads / kWarpSize];
// Shuffles use the two rows in turn, so one barrier for each is enough.
static double shuffle_slots[2][kMostThreads];
static unsigned n_shuffles[kMostThreads];

// As in cuLaunchKernel, each argument is read from its address as the type that the kernel
// declares.
template <class... Parameters>
static void call(void (*kernel)(Parameters...), void** arguments) {
  [&]<size_t... i>(std::index_sequence<i...>) {
    kernel(*static_cast<Parameters*>(arguments[i])...);
  }(std::index_sequence_for<Parameters...>{});
}

template <auto kKernel>
static void launch(unsigned n_blocks, unsigned block_size, bool reverse, void** arguments) {
  if (block_size % kWarpSize != 0 || block_size > kMostThreads) fail("unsupported block size");
  static void** launch_arguments;
  launch_arguments = arguments;
  run_kernel = [] { call(kKernel, launch_arguments); };
  gridDim.x = n_blocks, n_threads = block_size;
  block_barrier.open(n_threads);
  for (Barrier& barrier : warp_barriers) barrier.open(kWarpSize);
  for (unsigned step = 0; step < n_blocks; ++step) {
    blockIdx.x = reverse ? n_blocks - 1 - step : step;
    std::memset(n_shuffles, 0, sizeof n_shuffles);
    run_threads(reverse);
  }
  block_barrier.close();
  for (Barrier& barrier : warp_barriers) barrier.close();
}

using Launcher = void (*)(unsigned, unsigned, bool, void**);

// A launch as a program, for the sanitizers: `blocks threads reverse`, then a word for each
// argument.
// "=N" is a scalar's bits. Any other word is a file, held in a block of exactly its size meanwhile.
[[maybe_unused]] static int run_program(Launcher launcher, int n_words, char** words) {
  constexpr int kFirst = 4, kMost = 32;
  unsigned long long scalars[kMost];
  void *arrays[kMost] = {}, *arguments[kMost];
  size_t sizes[kMost];
  for (int i = 0; i < n_words - kFirst; ++i) {
    const char* word = words[kFirst + i];
    if (word[0] == '=') {
      scalars[i] = std::strtoull(word + 1, nullptr, 10);
      arguments[i] = &scalars[i];
      continue;
    }
    std::FILE* file = std::fopen(word, "rb");
    std::fseek(file, 0, SEEK_END);
    arrays[i] = std::malloc(sizes[i] = std::ftell(file));
    std::rewind(file);
    if (std::fread(arrays[i], 1, sizes[i], file) != sizes[i]) fail("short read");
    std::fclose(file);
    arguments[i] = &arrays[i];
  }
  launcher(std::atoi(words[1]), std::atoi(words[2]), std::atoi(words[3]), arguments);
  for (int i = 0; i < n_words - kFirst; ++i) {
    if (arrays[i] == nullptr) continue;
    std::FILE* file = std::fopen(words[kFirst + i], "wb");
    std::fwrite(arrays[i], 1, sizes[i], file);
    std::fclose(file);
    std::free(arrays[i]);
  }
  return 0;
}

}  // namespace emulator

inline void __syncthreads() { emulator::block_barrier.wait(); }

inline double __shfl_xor_sync(unsigned mask, double value, int distance) {
  using namespace emulator;
  if (mask != 0xffffffffu) fail("only whole warps can shuffle");
  const unsigned thread = threadIdx.x;
  double* slots = shuffle_slots[n_shuffles[thread]++ % 2];
  slots[thread] = value;
  warp_barriers[thread / kWarpSize].wait();
  return slots[thread ^ distance];
}
