#include "../cpu/reducers/pooled_quantiles.hpp"
#include "../cpu/reducers/tree_moments.hpp"
#include "../cpu/reducers/with_delegates.hpp"
#include "../cpu/stored/parts.hpp"
#include "device.hpp"
#include "shared.hpp"

namespace pasr {

namespace {

using namespace nb::literals;

using Delegates = std::optional<nb::ndarray<u32, nb::ndim<3>, nb::device::cpu, nb::c_contig>>;

// Forests that are grown on demand, or have been stored.
struct Forests {
  std::shared_ptr<Engine> engine;
  Outcomes outcomes;
  ForestBatch batch;
  std::shared_ptr<StoredForests> stored;
  std::unique_ptr<PartCollector> parts;
  std::mutex parts_mutex;

  Forests(std::shared_ptr<Engine> engine_in, Outcomes outcomes_in, const Keys& keys, u32 n_trees)
      : engine(std::move(engine_in)), outcomes(std::move(outcomes_in)) {
    require(outcomes.shape(2) == engine->matrix().n_rows(), "outcomes need a value for each row");
    require(keys.shape(0) == outcomes.shape(0), "each outcome needs a row of keys");
    batch = {outcomes.data(), static_cast<u32>(outcomes.shape(1)), static_cast<u32>(keys.shape(1)),
             std::vector<Key>(keys.data(), keys.data() + keys.size()), n_trees};
  }

  Queries queries(const QueryColumns& columns, const TrainingRows& rows) const {
    require(columns.shape(0) == engine->matrix().n_features(), "queries need every feature of X");
    require(!rows || rows->size() == columns.shape(1), "each query needs its training row");
    Queries queries = as_queries(columns);
    if (rows) queries.training_rows = rows->data();
    return queries;
  }

  void check(const QueryColumns& columns, const TrainingRows& rows,
             const Delegates& delegates) const {
    const Queries asked = queries(columns, rows);
    engine->check(batch);
    engine->check(asked);
    if (delegates) check_room(asked, *delegates);
  }

  void check_room(const Queries& queries, const Delegates::value_type& delegates) const {
    require(!queries.training_rows && delegates.shape(0) == batch.keys.size() * batch.n_trees &&
                delegates.shape(1) == queries.size &&
                delegates.shape(2) == engine->procedure().n_delegates,
            "delegates need room for every tree and query, and cannot be out of bag");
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

  // The same, and fills in `delegates` if they are given.
  u64 reduce(const Queries& queries, Reducer& reducer, const Delegates& delegates,
             const Run& run) const {
    if (!delegates) return reduce(queries, reducer, run);
    check_room(queries, *delegates);
    WithDelegates both(reducer, delegates->data(), queries.size, engine->procedure().n_delegates);
    return reduce(queries, both, run);
  }

  bool store(size_t max_bytes, const Run& run) {
    const size_t count = batch.keys.size() * batch.n_trees;
    stored =
        run([&](Workers& workers) { return engine->store(batch, 0, count, max_bytes, workers); });
    return stored != nullptr;
  }

  nb::object grow_part(size_t first, size_t count, const Run& run) const {
    std::vector<unsigned char> part = run(
        [&](Workers& workers) { return pasr::grow_part(*engine, batch, first, count, workers); });
    const size_t size = part.size();
    return to_numpy(std::move(part), {size});
  }

  bool take_part(const Vector<unsigned char>& part, const Run& run) {
    std::shared_ptr<StoredForests> whole = run([&](Workers& workers) {
      const std::lock_guard lock(parts_mutex);
      if (!parts) parts = std::make_unique<PartCollector>(*engine, batch);
      parts->take({part.data(), part.size()}, workers);
      std::shared_ptr<StoredForests> forests = parts->forests();
      if (forests) parts.reset();
      return forests;
    });
    if (whole) stored = std::move(whole);
    return stored != nullptr;
  }
};

nb::tuple tree_moments(const Forests& forests, const QueryColumns& columns,
                       const TrainingRows& rows, const Run& run, const Delegates& delegates) {
  const Queries queries = forests.queries(columns, rows);
  const size_t n_forests = forests.batch.keys.size();
  const u32 width = forests.engine->leaf_width();
  require(width > 0, "these leaves have no fixed width to average");
  TreeMoments moments(n_forests, queries.size, width, rows.has_value());
  const u64 n_visits = forests.reduce(queries, moments, delegates, run);
  moments.finish();
  return nb::make_tuple(to_numpy(std::move(moments.means), {n_forests, queries.size, width}),
                        to_numpy(std::move(moments.variances), {n_forests, queries.size, width}),
                        to_numpy(std::move(moments.counts), {n_forests, queries.size}), n_visits);
}

nb::tuple quantiles(const Forests& forests, const QueryColumns& columns, const TrainingRows& rows,
                    const std::vector<double>& levels, const Run& run, const Delegates& delegates) {
  const Queries queries = forests.queries(columns, rows);
  const size_t n_forests = forests.batch.keys.size();
  require(forests.engine->leaf_width() == 0, "quantiles need leaves that list their members");
  PooledQuantiles pooled(n_forests, queries.size, levels);
  forests.reduce(queries, pooled, delegates, run);
  return nb::make_tuple(
      to_numpy(std::move(pooled.quantiles), {n_forests, queries.size, levels.size()}),
      to_numpy(std::move(pooled.variances), {n_forests, queries.size, levels.size()}));
}

nb::tuple weights(const Forests& forests, const QueryColumns& columns, const TrainingRows& rows,
                  const Run& run) {
  const Queries queries = forests.queries(columns, rows);
  require(forests.engine->procedure().leaf_kind == LeafKind::kRows,
          "weights need leaves that list their rows");
  ForestWeights pooled(forests.batch.keys.size(), queries.size);
  forests.reduce(queries, pooled, run);
  std::vector<double> values;
  std::vector<int64_t> indices, ends{0};
  for (const std::vector<Member>& members : pooled.members) {
    for (const Member& member : members) {
      values.push_back(member.weight);
      indices.push_back(static_cast<int64_t>(member.item));
    }
    ends.push_back(static_cast<int64_t>(values.size()));
  }
  const size_t n_values = values.size(), n_ends = ends.size();
  return nb::make_tuple(to_numpy(std::move(values), {n_values}),
                        to_numpy(std::move(indices), {n_values}),
                        to_numpy(std::move(ends), {n_ends}));
}

}  // namespace

void bind_forests(nb::module_& module) {
  nb::class_<RankedMatrix>(module, "RankedMatrix")
      .def("__init__",
           [](RankedMatrix* self, const Input<double, 2>& X, const Run& run) {
             new (self) RankedMatrix(run([&](Workers& workers) {
               return RankedMatrix(X.data(), X.shape(0), X.shape(1), X.stride(0), X.stride(1),
                                   workers);
             }));
           })
      .def("export", &export_matrix);

  nb::class_<Engine>(module, "Engine").def(nb::init<std::shared_ptr<RankedMatrix>, Procedure>());

  nb::class_<Forests>(module, "Forests")
      .def(nb::init<std::shared_ptr<Engine>, Outcomes, const Keys&, u32>())
      .def("check", &Forests::check, "queries"_a, "training_rows"_a.none(),
           "delegates"_a.noconvert().none())
      .def("take_trees_from",
           [](Forests& self, nb::callable waves) { self.batch.supplier = supplier_from(waves); })
      .def("store", &Forests::store)
      .def("grow_part", &Forests::grow_part)
      .def("take_part", &Forests::take_part)
      .def_prop_ro("n_bytes",
                   [](const Forests& self) { return self.stored ? self.stored->n_bytes() : 0; })
      .def("tree_moments", &tree_moments, "queries"_a, "training_rows"_a.none(), "run"_a,
           "delegates"_a.noconvert() = nb::none())
      .def("quantiles", &quantiles, "queries"_a, "training_rows"_a.none(), "levels"_a, "run"_a,
           "delegates"_a.noconvert() = nb::none())
      .def("weights", &weights, "queries"_a, "training_rows"_a.none(), "run"_a);
}

}  // namespace pasr
