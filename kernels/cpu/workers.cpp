#include "workers.hpp"

#include <algorithm>

namespace pasr {

namespace {
constexpr std::chrono::milliseconds kPollInterval{50};
}

Workers::Workers(u32 n_threads, Poll poll)
    : n_threads_(std::max(n_threads, 1u)),
      poll_(std::move(poll)),
      last_poll_(std::chrono::steady_clock::now()) {}

Workers::~Workers() {
  {
    const std::lock_guard lock(mutex_);
    closing_ = true;
  }
  round_started_.notify_all();
  for (std::thread& thread : threads_) thread.join();
}

void Workers::run(size_t n_tasks, const Task& task) {
  while (threads_.size() + 1 < std::min<size_t>(n_threads_, n_tasks)) {
    threads_.emplace_back(&Workers::serve, this, static_cast<u32>(threads_.size() + 1), round_);
  }
  std::unique_lock lock(mutex_);
  task_ = &task;
  n_tasks_ = n_tasks;
  next_task_ = 0;
  if (n_tasks > 1) {
    n_busy_ = threads_.size();
    ++round_;
    round_started_.notify_all();
  }
  lock.unlock();
  take_tasks(0);
  lock.lock();
  while (!round_finished_.wait_for(lock, kPollInterval, [this] { return n_busy_ == 0; })) {
    lock.unlock();
    guarded([this] { check_in(0); });
    lock.lock();
  }
  if (failure_) std::rethrow_exception(failure_);
}

void Workers::check_in(u32 worker) {
  if (cancelled_.load(std::memory_order_relaxed)) throw Cancelled{};
  if (worker != 0 || !poll_) return;
  const auto now = std::chrono::steady_clock::now();
  if (now - last_poll_ < kPollInterval) return;
  last_poll_ = now;
  poll_(trees_done_.load(std::memory_order_relaxed));
}

void Workers::serve(u32 worker, u64 last_round) {
  std::unique_lock lock(mutex_);
  while (true) {
    round_started_.wait(lock, [&] { return closing_ || round_ != last_round; });
    if (closing_) return;
    last_round = round_;
    lock.unlock();
    take_tasks(worker);
    lock.lock();
    if (--n_busy_ == 0) round_finished_.notify_one();
  }
}

void Workers::take_tasks(u32 worker) {
  guarded([&] {
    for (size_t task = next_task_++; task < n_tasks_; task = next_task_++) {
      check_in(worker);
      (*task_)(task, worker);
    }
  });
}

void Workers::guarded(const std::function<void()>& work) {
  try {
    work();
  } catch (const Cancelled&) {
    // The failure that caused the cancellation is already recorded.
  } catch (...) {
    const std::lock_guard lock(mutex_);
    if (!failure_) failure_ = std::current_exception();
    cancelled_ = true;
  }
}

}  // namespace pasr
