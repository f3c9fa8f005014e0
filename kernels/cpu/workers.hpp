// A team of threads for the length of one call, which the caller can interrupt.
#pragma once

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <cstddef>
#include <exception>
#include <functional>
#include <mutex>
#include <thread>
#include <vector>

#include "../common/portable.hpp"

namespace pasr {

class Workers {
 public:
  // Runs on the calling thread about every 50 ms, with the number of trees finished so far. It
  // cancels the work by throwing.
  using Poll = std::function<void(u64 trees_done)>;
  using Task = std::function<void(size_t task, u32 worker)>;

  explicit Workers(u32 n_threads, Poll poll = {});
  ~Workers();

  u32 size() const { return n_threads_; }

  // Runs tasks 0 to n_tasks - 1. The caller is worker 0. Rethrows the first exception.
  void run(size_t n_tasks, const Task& task);

  // Long tasks call this now and then; it throws once the work has been cancelled.
  void check_in(u32 worker);

  void count_trees(u64 n_trees) { trees_done_.fetch_add(n_trees, std::memory_order_relaxed); }

 private:
  struct Cancelled {};

  void serve(u32 worker, u64 last_round);
  void take_tasks(u32 worker);
  void guarded(const std::function<void()>& work);

  u32 n_threads_;
  Poll poll_;
  std::chrono::steady_clock::time_point last_poll_;
  std::vector<std::thread> threads_;

  std::mutex mutex_;
  std::condition_variable round_started_, round_finished_;
  const Task* task_ = nullptr;
  size_t n_tasks_ = 0;
  u64 round_ = 0;
  size_t n_busy_ = 0;
  bool closing_ = false;
  std::exception_ptr failure_;

  std::atomic<size_t> next_task_{0};
  std::atomic<u64> trees_done_{0};
  std::atomic<bool> cancelled_{false};
};

}  // namespace pasr
