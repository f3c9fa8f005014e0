// Switching between stacks in one host thread.
#pragma once

#include <cstddef>

#if defined(__x86_64__) && !defined(EMULATE_PORTABLY)

// Ten times as fast as swapcontext, which makes a system call.
asm(R"(
  .pushsection .text
  .hidden switch_stacks
switch_stacks:
  push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15
  mov %rsp, (%rdi)
  mov %rsi, %rsp
  pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp
  ret
  .popsection
)");
extern "C" [[gnu::visibility("hidden")]] void switch_stacks(void*** saved, void** next);

struct Context {
  void** top;

  // `entry` must not return.
  void start(char* stack, size_t size, void (*entry)()) {
    top = reinterpret_cast<void**>(stack + size) - 8;
    top[6] = reinterpret_cast<void*>(entry);
    top[7] = nullptr;
  }

  void switch_to(Context& next) { switch_stacks(&top, next.top); }
};

#else

#include <ucontext.h>

struct Context {
  ucontext_t context;

  void start(char* stack, size_t size, void (*entry)()) {
    getcontext(&context);
    context.uc_stack.ss_sp = stack;
    context.uc_stack.ss_size = size;
    context.uc_link = nullptr;
    makecontext(&context, entry, 0);
  }

  void switch_to(Context& next) { swapcontext(&context, &next.context); }
};

#endif
