#include "../cpu/boosting.hpp"

#include <algorithm>
#include <bit>
#include <cmath>
#include <span>

#include "shared.hpp"

namespace pasr {

namespace {

template <typename Scalar>
using Matrix = Input<Scalar, 2, nb::c_contig>;

nb::tuple boost_all(const std::vector<std::shared_ptr<Engine>>& engines,
                    const QueryColumns& columns, const Matrix<double>& targets,
                    const Outcomes& start, const Keys& keys, bool logistic, double learning_rate,
                    double ridge, u32 first_round, u32 n_rounds, const Run& run) {
  const Queries rows = as_queries(columns);
  const size_t n_targets = targets.shape(0), n_folds = engines.size(), n_rows = rows.size;
  require(n_folds > 0 && engines[0] && ridge > 0, "boosting needs an engine and a positive ridge");
  require(targets.shape(1) == n_rows && start.shape(0) == n_targets && start.shape(1) == n_folds &&
              start.shape(2) == n_rows && keys.size() == n_targets * n_folds,
          "the targets, scores and keys do not match");
  const u32 depth = engines[0]->procedure().max_depth;
  for (const auto& engine : engines) {
    require(engine && engine->matrix().n_rows() == n_rows &&
                engine->matrix().n_features() == columns.shape(0),
            "an engine is not on these rows");
    const Procedure& procedure = engine->procedure();
    require(procedure.max_depth == depth && depth <= kMaxBoostingDepth && procedure.n_classes == 0,
            "boosting needs shallow regression trees of one depth");
  }
  std::vector<double> scores(start.data(), start.data() + start.size());
  const auto is_moderate = [](double value) { return std::abs(value) <= 1e30; };
  require(std::all_of(scores.begin(), scores.end(), is_moderate) &&
              std::all_of(targets.data(), targets.data() + targets.size(), is_moderate),
          "targets and scores must be finite");

  const size_t n_leaves = size_t{1} << depth, n_trees = keys.size() * n_rounds;
  std::vector<u32> codes(n_trees * (n_leaves - 1));
  std::vector<double> thresholds(codes.size()), values(n_trees * n_leaves);
  const ShallowTrees<double, u32> trees{depth, codes.data(), thresholds.data(), values.data()};
  run([&](Workers& workers) {
    workers.run(keys.size(), [&](size_t model, u32 worker) {
      boost(*engines[model % n_folds], rows, targets.data() + model / n_folds * n_rows,
            keys.data()[model], {logistic, learning_rate, ridge, first_round, n_rounds},
            scores.data() + model * n_rows, trees.from(model * n_rounds), workers, worker);
    });
  });
  return nb::make_tuple(
      to_numpy(std::move(scores), {n_targets, n_folds, n_rows}),
      to_numpy(std::move(codes), {n_targets, n_folds, n_rounds, n_leaves - 1}),
      to_numpy(std::move(thresholds), {n_targets, n_folds, n_rounds, n_leaves - 1}),
      to_numpy(std::move(values), {n_targets, n_folds, n_rounds, n_leaves}));
}

nb::object sum_trees(const Matrix<u32>& codes, const Matrix<double>& thresholds,
                     const Matrix<double>& values, const QueryColumns& columns, const Run& run,
                     VectorPath path) {
  constexpr u32 kQueriesPerTask = 256;
  const Queries queries = as_queries(columns);
  const size_t n_trees = values.shape(0), n_leaves = values.shape(1);
  require(std::has_single_bit(n_leaves) && codes.size() == n_trees * (n_leaves - 1) &&
              thresholds.size() == codes.size(),
          "the arrays do not describe complete trees");
  u32 highest_code = 0;
  for (const u32 code : std::span(codes.data(), codes.size())) {
    highest_code = std::max(highest_code, code);
  }
  require(codes.size() == 0 || highest_code / 2 < columns.shape(0),
          "a tree splits on a feature that the queries lack");
  path = resolve(path);
  const ShallowTrees<const double, const u32> trees{static_cast<u32>(std::countr_zero(n_leaves)),
                                                    codes.data(), thresholds.data(), values.data()};
  std::vector<double> sums(queries.size);
  run([&](Workers& workers) {
    workers.run((queries.size + kQueriesPerTask - 1) / kQueriesPerTask, [&](size_t task, u32) {
      const u32 begin = static_cast<u32>(task) * kQueriesPerTask;
      add_trees(trees, n_trees, queries, begin, std::min(queries.size, begin + kQueriesPerTask),
                sums.data(), path);
    });
  });
  return to_numpy(std::move(sums), {queries.size});
}

}  // namespace

void bind_boosting(nb::module_& module) {
  using namespace nb::literals;
  module.def("boost", &boost_all);
  module.def("sum_trees", &sum_trees, "codes"_a, "thresholds"_a, "values"_a, "queries"_a, "run"_a,
             "path"_a = VectorPath::kFastest);
}

}  // namespace pasr
