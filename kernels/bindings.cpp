// gpu_pasr._kernels: the engine behind a few calls on flat arrays. Every call checks its shapes and
// releases the GIL. gpu_pasr/_kernels.pyi documents them.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/shared_ptr.h>
#include <nanobind/stl/unique_ptr.h>
#include <nanobind/stl/vector.h>

#include "common/outcome_draws.hpp"
#include "cpu/forests.hpp"
#include "cpu/reducers/tree_moments.hpp"

namespace nb = nanobind;
using namespace nb::literals;

namespace pasr {

namespace {

template <typename Scalar, size_t kDimensions, typename... Order>
using Input = nb::ndarray<const Scalar, nb::ndim<kDimensions>, nb::device::cpu, Order...>;
template <typename Scalar>
using Vector = Input<Scalar, 1, nb::c_contig>;
using Keys = Input<uint64_t, 2, nb::c_contig>;
using Outcomes = Input<double, 3, nb::c_contig>;
using QueryColumns = Input<double, 2, nb::c_contig>;
using TrainingRows = std::optional<Vector<i32>>;

template <typename Scalar>
nb::object to_numpy(std::vector<Scalar>&& values, std::initializer_list<size_t> shape) {
  auto* owned = new std::vector<Scalar>(std::move(values));
  const nb::capsule owner(
      owned, [](void* pointer) noexcept { delete static_cast<std::vector<Scalar>*>(pointer); });
  return nb::cast(nb::ndarray<nb::numpy, Scalar>(owned->data(), shape, owner));
}

// How a call may use the machine, and whom it tells of its progress.
struct Run {
  u32 n_threads;
  nb::object on_progress;

  // Calls `work(workers)` without the GIL. Ctrl-C cancels it.
  template <typename Work>
  auto operator()(Work work) const {
    const nb::gil_scoped_release release;
    Workers workers(n_threads, [this](u64 trees_done) {
      const nb::gil_scoped_acquire acquire;
      if (PyErr_CheckSignals() != 0) throw nb::python_error();
      if (!on_progress.is_none()) on_progress(trees_done);
    });
    return work(workers);
  }
};

// Forests that are grown on demand, or have been stored.
struct Forests {
  std::shared_ptr<Engine> engine;
  Outcomes outcomes;
  ForestBatch batch;
  std::shared_ptr<StoredForests> stored;

  Forests(std::shared_ptr<Engine> engine_in, Outcomes outcomes_in, const Keys& keys, u32 n_trees)
      : engine(std::move(engine_in)), outcomes(std::move(outcomes_in)) {
    require(outcomes.shape(2) == engine->matrix().n_rows(), "outcomes need a value for each row");
    require(keys.shape(0) == outcomes.shape(0), "each outcome needs a row of keys");
    batch = {outcomes.data(), static_cast<u32>(outcomes.shape(1)), static_cast<u32>(keys.shape(1)),
             std::vector<Key>(keys.data(), keys.data() + keys.size()), n_trees};
  }

  Queries queries(const QueryColumns& columns, const TrainingRows& rows) const {
    require(columns.shape(0) == engine->matrix().n_features(), "queries need every feature of X");
    require(columns.shape(1) <= kMaxRows, "too many queries in one call");
    require(!rows || rows->size() == columns.shape(1), "each query needs its training row");
    return {columns.data(), static_cast<u32>(columns.shape(1)), rows ? rows->data() : nullptr};
  }

  // Returns the row-feature visits made.
  u64 reduce(const Queries& queries, Reducer& reducer, const Run& run) const {
    const std::shared_ptr<StoredForests> trees = stored;
    return run([&](Workers& workers) -> u64 {
      if (!trees) return engine->run(batch, queries, reducer, workers);
      engine->run(*trees, queries, reducer, workers);
      return 0;
    });
  }

  bool store(size_t max_bytes, const Run& run) {
    stored = run([&](Workers& workers) { return engine->store(batch, max_bytes, workers); });
    return stored != nullptr;
  }
};

nb::tuple tree_moments(const Forests& forests, const QueryColumns& columns,
                       const TrainingRows& rows, const Run& run) {
  const Queries queries = forests.queries(columns, rows);
  const size_t n_forests = forests.batch.keys.size();
  const u32 width = forests.engine->leaf_width();
  require(width > 0, "these leaves have no fixed width to average");
  TreeMoments moments(n_forests, queries.size, width);
  const u64 n_visits = forests.reduce(queries, moments, run);
  moments.finish();
  return nb::make_tuple(to_numpy(std::move(moments.means), {n_forests, queries.size, width}),
                        to_numpy(std::move(moments.variances), {n_forests, queries.size, width}),
                        to_numpy(std::move(moments.counts), {n_forests, queries.size}), n_visits);
}

template <double (*kDraw)(Key, u64)>
nb::object draw_rows(const Vector<uint64_t>& keys, size_t n_rows, const Run& run) {
  std::vector<double> draws(keys.size() * n_rows);
  run([&](Workers& workers) {
    workers.run(keys.size(), [&](size_t index, u32) {
      const Key key = keys.data()[index];
      for (size_t row = 0; row < n_rows; ++row) draws[index * n_rows + row] = kDraw(key, row);
    });
  });
  return to_numpy(std::move(draws), {keys.size(), n_rows});
}

// Exposes a vector member as a property that is set from an array.
template <typename Scalar>
void bind_array(nb::class_<Procedure>& bound, const char* name,
                std::vector<Scalar> Procedure::* member) {
  bound.def_prop_rw(
      name, [member](const Procedure& self) { return self.*member; },
      [member](Procedure& self, const Vector<Scalar>& values) {
        (self.*member).assign(values.data(), values.data() + values.size());
      });
}

void bind_procedure(nb::module_& module) {
  nb::enum_<SplitKind>(module, "SplitKind")
      .value("mean", SplitKind::kMean)
      .value("gini", SplitKind::kGini);
  nb::enum_<LeafKind>(module, "LeafKind")
      .value("mean", LeafKind::kMean)
      .value("class_shares", LeafKind::kClassShares);
  nb::enum_<SearchStrategy>(module, "SearchStrategy")
      .value("fastest", SearchStrategy::kFastest)
      .value("all_pairs", SearchStrategy::kAllPairs)
      .value("buckets", SearchStrategy::kBuckets)
      .value("masked_sums", SearchStrategy::kMaskedSums);
  nb::enum_<VectorPath>(module, "VectorPath")
      .value("fastest", VectorPath::kFastest)
      .value("baseline", VectorPath::kBaseline)
      .value("avx2", VectorPath::kAvx2);

  nb::class_<Procedure> procedure(module, "Procedure");
  procedure.def(nb::init<>())
      .def_rw("split_kind", &Procedure::split_kind)
      .def_rw("leaf_kind", &Procedure::leaf_kind)
      .def_rw("n_classes", &Procedure::n_classes)
      .def_rw("n_samples", &Procedure::n_samples)
      .def_rw("bootstrap", &Procedure::bootstrap)
      .def_rw("honesty_fraction", &Procedure::honesty_fraction)
      .def_rw("max_features", &Procedure::max_features)
      .def_rw("min_samples_split", &Procedure::min_samples_split)
      .def_rw("min_samples_leaf", &Procedure::min_samples_leaf)
      .def_rw("max_depth", &Procedure::max_depth)
      .def_rw("random_splits", &Procedure::random_splits)
      .def_rw("ranger_rules", &Procedure::ranger_rules)
      .def_rw("strategy", &Procedure::strategy)
      .def_rw("vector_path", &Procedure::vector_path);
  bind_array(procedure, "pool", &Procedure::pool);
  bind_array(procedure, "draw_weights", &Procedure::draw_weights);
  bind_array(procedure, "row_weights", &Procedure::row_weights);
}

void bind_forests(nb::module_& module) {
  nb::class_<Run>(module, "Run")
      .def(nb::init<u32, nb::object>(), "n_threads"_a, "on_progress"_a = nb::none());

  nb::class_<RankedMatrix>(module, "RankedMatrix")
      .def("__init__", [](RankedMatrix* self, const Input<double, 2>& X, const Run& run) {
        new (self) RankedMatrix(run([&](Workers& workers) {
          return RankedMatrix(X.data(), X.shape(0), X.shape(1), X.stride(0), X.stride(1), workers);
        }));
      });

  nb::class_<Engine>(module, "Engine").def(nb::init<std::shared_ptr<RankedMatrix>, Procedure>());

  nb::class_<Forests>(module, "Forests")
      .def(nb::init<std::shared_ptr<Engine>, Outcomes, const Keys&, u32>())
      .def("store", &Forests::store)
      .def_prop_ro("n_bytes",
                   [](const Forests& self) { return self.stored ? self.stored->n_bytes() : 0; })
      .def("tree_moments", &tree_moments, "queries"_a, "training_rows"_a.none(), "run"_a);
}

}  // namespace

}  // namespace pasr

NB_MODULE(_kernels, module) {
  using namespace pasr;
  module.attr("MAX_ROWS") = kMaxRows;
  module.attr("MAX_FEATURES") = kMaxFeatures;
  module.attr("MAX_CLASSES") = kMaxClasses;
  module.def("has_avx2", &has_avx2);
  module.def("derive", &derive);
  module.def("draw_normal", &draw_rows<draw_normal>);
  module.def("draw_uniform", &draw_rows<draw_uniform>);
  bind_procedure(module);
  bind_forests(module);
}
