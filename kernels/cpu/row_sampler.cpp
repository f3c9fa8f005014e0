#include "row_sampler.hpp"

#include <algorithm>
#include <cmath>

namespace pasr {

namespace {

// Selection sampling: each unit is taken with probability (still wanted) / (still to be seen).
class Selection {
 public:
  Selection(Key key, u32 size, u32 wanted) : key_(key), size_(size), wanted_(wanted) {}

  bool takes_next() {
    const bool taken = uniform_below(derive(key_, place_), size_ - place_) < wanted_;
    ++place_;
    wanted_ -= taken;
    return taken;
  }

 private:
  Key key_;
  u32 size_, wanted_, place_ = 0;
};

// Picks the units that choose an honest tree's splits. The leaves need a unit more than the splits
// do: a tree with no splits is still a tree.
Selection select_for_splits(Key tree, u32 size, double fraction) {
  return {honesty_key(tree), size,
          std::min(static_cast<u32>(std::ceil(fraction * size)), size - 1)};
}

}  // namespace

RowSampler::RowSampler(const Procedure& procedure, u32 n_rows)
    : procedure_(procedure),
      times_drawn_(procedure.n_units(n_rows)),
      pool_size_(
          static_cast<u32>(procedure.pool.empty() ? times_drawn_.size() : procedure.pool.size())) {
  if (procedure.groups.empty()) return;
  group_sizes_.resize(times_drawn_.size());
  group_splits_.resize(times_drawn_.size());
  for (const u32 group : procedure.groups) ++group_sizes_[group];
}

Sample RowSampler::make_sample() const {
  const size_t n_eligible = procedure_.groups.empty() ? pool_size_ : procedure_.groups.size();
  const size_t capacity = procedure_.most_rows(static_cast<u32>(n_eligible)) + kPadding;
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
  if (!procedure_.groups.empty()) return list_rows_of_groups(sample);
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

void RowSampler::list_rows_of_groups(Sample& sample) const {
  const std::vector<u32>& groups = procedure_.groups;
  const std::vector<double>& weights = procedure_.row_weights;
  u32 size = 0;
  for (u32 row = 0, n_rows = static_cast<u32>(groups.size()); row < n_rows; ++row) {
    const i32 count = times_drawn_[groups[row]];
    sample.rows[size] = static_cast<i32>(row);
    sample.counts[size] = count;
    size += (count != 0) & (weights.empty() || weights[row] > 0);
  }
  sample.size = size;
}

void RowSampler::draw_with_replacement(Key key) {
  const std::vector<double>& cumulative = procedure_.draw_weights;
  const u32 pool_size = pool_size_, n_draws = procedure_.n_draws();
  const bool has_groups = !group_sizes_.empty();
  u32 room = kMaxRows;
  for (u32 draw = 0; draw < n_draws; ++draw) {
    const u64 bits = derive(key, draw);
    u32 place = uniform_below(bits, pool_size);
    if (!cumulative.empty()) {
      const double point = uniform_real(bits) * cumulative.back();
      place = static_cast<u32>(std::upper_bound(cumulative.begin(), cumulative.end() - 1, point) -
                               cumulative.begin());
    }
    const u32 unit = pool_unit(place);
    if (has_groups) {
      // A huge group, drawn often, would overflow the engine's sums.
      if (group_sizes_[unit] > room) continue;
      room -= group_sizes_[unit];
    }
    ++times_drawn_[unit];
  }
}

void RowSampler::draw_without_replacement(Key key) {
  Selection selection(key, pool_size_, procedure_.n_draws());
  for (u32 place = 0, pool_size = pool_size_; place < pool_size; ++place) {
    times_drawn_[pool_unit(place)] = selection.takes_next();
  }
}

void RowSampler::choose_splitting_groups(Key tree) {
  const size_t n_groups = times_drawn_.size();
  const size_t n_drawn = n_groups - std::count(times_drawn_.begin(), times_drawn_.end(), 0);
  Selection selection =
      select_for_splits(tree, static_cast<u32>(n_drawn), procedure_.honesty_fraction);
  for (size_t group = 0; group < n_groups; ++group) {
    group_splits_[group] = times_drawn_[group] != 0 && selection.takes_next();
  }
}

void RowSampler::hold_back(Key tree, Sample& sample, Sample& held_back) {
  const std::vector<u32>& groups = procedure_.groups;
  if (!groups.empty()) choose_splitting_groups(tree);
  const u32 size = sample.size;
  Selection of_rows = select_for_splits(tree, size, procedure_.honesty_fraction);
  sample.size = held_back.size = 0;
  for (u32 place = 0; place < size; ++place) {
    const bool kept =
        groups.empty() ? of_rows.takes_next() : bool{group_splits_[groups[sample.rows[place]]]};
    Sample& side = kept ? sample : held_back;
    side.rows[side.size] = sample.rows[place];
    side.counts[side.size++] = sample.counts[place];
  }
}

}  // namespace pasr
