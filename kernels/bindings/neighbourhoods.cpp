#include "../cpu/neighbourhoods.hpp"

#include "../cpu/leaves/delegates_leaf.hpp"
#include "shared.hpp"

namespace pasr {

namespace {

nb::tuple describe_neighbourhoods(const Input<u32, 3, nb::c_contig>& delegates,
                                  size_t trees_per_outcome, size_t first_left_out,
                                  size_t end_left_out, const Input<float, 3, nb::c_contig>& laws,
                                  const Run& run) {
  require(laws.shape(2) == 2, "each row's law is a mean and a variance");
  const size_t n_trees = delegates.shape(0);
  require(delegates.shape(2) > 0 && trees_per_outcome > 0 && n_trees % trees_per_outcome == 0,
          "each outcome needs delegates from equally many trees");
  const size_t n_outcomes = n_trees / trees_per_outcome;
  require(first_left_out <= end_left_out && end_left_out <= n_outcomes &&
              end_left_out - first_left_out + 2 <= n_outcomes,
          "the delegates must come from two or more outcomes");
  const DelegateBatch batch{.words = delegates.data(),
                            .n_trees = n_trees,
                            .n_queries = delegates.shape(1),
                            .n_delegates = delegates.shape(2),
                            .first_left_out = first_left_out * trees_per_outcome,
                            .n_left_out = (end_left_out - first_left_out) * trees_per_outcome,
                            .trees_per_outcome = trees_per_outcome,
                            .laws = reinterpret_cast<const RowLaw*>(laws.data()),
                            .n_rows = laws.shape(0),
                            .width = laws.shape(1)};
  std::vector<double> shared(kSharedStatistics * batch.n_queries);
  std::vector<double> by_column(kColumnStatistics * batch.width * batch.n_queries);
  run([&](Workers& workers) {
    constexpr size_t kStep = Neighbourhoods::kQueriesAtOnce;
    std::vector<std::unique_ptr<Neighbourhoods>> scratch(workers.size());
    workers.run((batch.n_queries + kStep - 1) / kStep, [&](size_t task, u32 worker) {
      if (!scratch[worker]) scratch[worker] = std::make_unique<Neighbourhoods>(batch);
      scratch[worker]->describe(task * kStep, shared.data(), by_column.data());
    });
  });
  return nb::make_tuple(
      to_numpy(std::move(shared), {kSharedStatistics, batch.n_queries}),
      to_numpy(std::move(by_column), {kColumnStatistics, batch.width, batch.n_queries}));
}

}  // namespace

void bind_neighbourhoods(nb::module_& module) {
  module.attr("DELEGATE_ROW_BITS") = kDelegateRowBits;
  module.def("describe_neighbourhoods", &describe_neighbourhoods);
}

}  // namespace pasr
