// The observer that counts what a device would have to do.
//
// The compiler calls a hook at each basic block and each memory access of the kernel. Every lane's
// calls are recorded, and each warp's are then replayed in step: the lanes at the lowest address in
// the code go first, which brings lanes together again after a branch or a loop.
#include <array>

#include "scheduler.hpp"

extern "C" {
// Read and reset by __init__.py.
struct Counts {
  uint64_t warp_steps;        // basic blocks that a warp runs
  uint64_t lane_steps;        // the same, times the lanes that take part
  uint64_t sectors;           // 32-byte pieces of global memory, for each access of a warp
  uint64_t atomics;           // of single lanes
  uint64_t atomic_conflicts;  // those that share an address with a lower lane's
} counts;
}

namespace emulator::observer {

const unsigned n_stack_sets = 1;

namespace {

enum class Kind : uint16_t { kStep, kAccess, kAtomic };

struct Event {
  uint32_t site;
  Kind kind;
  uint16_t n_bytes;
  uintptr_t address;
};

constexpr uint32_t kPastTheEnd = ~0u;
constexpr uintptr_t kSectorBytes = 32;
extern "C" [[gnu::visibility("hidden")]] char __ehdr_start[];
std::vector<Event> traces[kMostThreads];

void record(Kind kind, const void* site, const void* address = nullptr, size_t n_bytes = 0) {
  const auto offset = static_cast<uint32_t>(static_cast<const char*>(site) - __ehdr_start);
  traces[threadIdx.x].push_back(
      {offset, kind, static_cast<uint16_t>(n_bytes), reinterpret_cast<uintptr_t>(address)});
}

void record_access(const void* site, const void* address, size_t n_bytes) {
  const bool is_built_in = address == &threadIdx || address == &blockIdx || address == &gridDim;
  if (is_built_in || is_on_a_stack(address) || is_shared_memory(address)) return;
  record(Kind::kAccess, site, address, n_bytes);
}

size_t count_distinct(std::vector<uintptr_t>& values) {
  std::sort(values.begin(), values.end());
  return std::unique(values.begin(), values.end()) - values.begin();
}

void count_memory(const Event* const* events, unsigned n_events) {
  static std::vector<uintptr_t> sectors, addresses;
  sectors.clear(), addresses.clear();
  for (unsigned index = 0; index < n_events; ++index) {
    const Event& event = *events[index];
    if (event.kind == Kind::kAtomic) addresses.push_back(event.address);
    if (is_shared_memory(reinterpret_cast<void*>(event.address))) continue;
    const uintptr_t last = (event.address + event.n_bytes - 1) / kSectorBytes;
    for (uintptr_t at = event.address / kSectorBytes; at <= last; ++at) sectors.push_back(at);
  }
  counts.sectors += count_distinct(sectors);
  counts.atomics += addresses.size();
  counts.atomic_conflicts += addresses.size() - count_distinct(addresses);
}

void replay_warp(std::vector<Event>* lanes) {
  std::array<const Event*, kWarpSize> next, together;
  for (unsigned lane = 0; lane < kWarpSize; ++lane) {
    lanes[lane].push_back({kPastTheEnd, Kind::kStep, 0, 0});
    next[lane] = lanes[lane].data();
  }
  for (;;) {
    uint32_t site = kPastTheEnd;
    for (const Event* event : next) site = std::min(site, event->site);
    if (site == kPastTheEnd) break;
    unsigned n_together = 0;
    for (const Event*& event : next) {
      if (event->site == site) together[n_together++] = event++;
    }
    if (together[0]->kind == Kind::kStep) {
      counts.warp_steps += 1;
      counts.lane_steps += n_together;
    } else {
      count_memory(together.data(), n_together);
    }
  }
  for (unsigned lane = 0; lane < kWarpSize; ++lane) lanes[lane].clear();
}

}  // namespace

void block_has_met() {
  for (unsigned first = 0; first < kMostThreads; first += kWarpSize) replay_warp(traces + first);
}

void block_ends() { block_has_met(); }

void atomic(void* address, size_t n_bytes, const void* site) {
  record(Kind::kAtomic, site, address, n_bytes);
}

void launch_begins() {}
void launch_ends() {}
void block_begins(void*, size_t) {}
void switching_to(int) {}
void thread_begins() {}
void thread_ends() {}
void arriving_at(unsigned) {}
void leaving(unsigned) {}
void fence() {}

#define SITE __builtin_return_address(0)
#define ACCESS_HOOKS(n)                                                             \
  void __tsan_read##n(void* address) { record_access(SITE, address, n); }           \
  void __tsan_write##n(void* address) { record_access(SITE, address, n); }          \
  void __tsan_unaligned_read##n(void* address) { record_access(SITE, address, n); } \
  void __tsan_unaligned_write##n(void* address) { record_access(SITE, address, n); }

#pragma GCC visibility push(hidden)
extern "C" {
ACCESS_HOOKS(1)
ACCESS_HOOKS(2)
ACCESS_HOOKS(4)
ACCESS_HOOKS(8) ACCESS_HOOKS(16) void __tsan_read_range(void* address, size_t n_bytes) {
  record_access(SITE, address, n_bytes);
}
void __tsan_write_range(void* address, size_t n_bytes) { record_access(SITE, address, n_bytes); }
void __tsan_init() {}
void __sanitizer_cov_trace_pc() { record(Kind::kStep, SITE); }
}
#pragma GCC visibility pop

}  // namespace emulator::observer
