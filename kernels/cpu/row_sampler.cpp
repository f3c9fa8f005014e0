#include "row_sampler.hpp"

#include <algorithm>
#include <cmath>

namespace pasr {

RowSampler::RowSampler(const Procedure& procedure, u32 n_rows)
    : procedure_(procedure),
      pool_size_(procedure.pool.empty() ? n_rows : static_cast<u32>(procedure.pool.size())),
      times_drawn_(n_rows) {}

Sample RowSampler::make_sample() const {
  const size_t capacity = std::min(pool_size_, procedure_.n_samples) + kPadding;
  return {std::vector<i32>(capacity), std::vector<i32>(capacity), 0};
}

void RowSampler::count_draws(Key tree) {
  std::fill(times_drawn_.begin(), times_drawn_.end(), 0);
  if (procedure_.bootstrap) {
    draw_with_replacement(sample_key(tree));
  } else {
    draw_without_replacement(sample_key(tree));
  }
}

void RowSampler::draw(Key tree, Sample& sample) {
  count_draws(tree);
  const i32* times_drawn = times_drawn_.data();
  i32* rows = sample.rows.data();
  i32* counts = sample.counts.data();
  u32 size = 0;
  for (u32 row = 0, n_rows = static_cast<u32>(times_drawn_.size()); row < n_rows; ++row) {
    const i32 count = times_drawn[row];
    rows[size] = static_cast<i32>(row);
    counts[size] = count;
    size += count != 0;
  }
  sample.size = size;
}

void RowSampler::draw_with_replacement(Key key) {
  const std::vector<double>& cumulative = procedure_.draw_weights;
  const u32 pool_size = pool_size_, n_samples = procedure_.n_samples;
  for (u32 draw = 0; draw < n_samples; ++draw) {
    const u64 bits = derive(key, draw);
    u32 place = uniform_below(bits, pool_size);
    if (!cumulative.empty()) {
      const double point = uniform_real(bits) * cumulative.back();
      place = static_cast<u32>(std::upper_bound(cumulative.begin(), cumulative.end() - 1, point) -
                               cumulative.begin());
    }
    ++times_drawn_[pool_row(place)];
  }
}

// Selection sampling: each row is taken with probability (still wanted) / (still to be seen).
void RowSampler::draw_without_replacement(Key key) {
  u32 wanted = procedure_.n_samples;
  for (u32 place = 0, pool_size = pool_size_; place < pool_size; ++place) {
    const bool taken = uniform_below(derive(key, place), pool_size - place) < wanted;
    times_drawn_[pool_row(place)] = taken;
    wanted -= taken;
  }
}

void RowSampler::hold_back(Key tree, Sample& sample, Sample& held_back) const {
  const Key key = honesty_key(tree);
  const u32 size = sample.size;
  // The leaves need a row more than the splits do: a tree with no splits is still a tree.
  u32 wanted = std::min(static_cast<u32>(std::ceil(procedure_.honesty_fraction * size)), size - 1);
  sample.size = held_back.size = 0;
  for (u32 place = 0; place < size; ++place) {
    const bool kept = uniform_below(derive(key, place), size - place) < wanted;
    Sample& side = kept ? sample : held_back;
    side.rows[side.size] = sample.rows[place];
    side.counts[side.size++] = sample.counts[place];
    wanted -= kept;
  }
}

}  // namespace pasr
