// gpu_pasr._kernels: the engine behind a few calls on flat arrays. Every call checks its shapes and
// releases the GIL. gpu_pasr/_kernels.pyi documents them.
#include "../common/outcome_draws.hpp"
#include "shared.hpp"

namespace pasr {

namespace {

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
      name,
      [member](const Procedure& self) {
        return to_numpy(std::vector<Scalar>(self.*member), {(self.*member).size()});
      },
      [member](Procedure& self, const Vector<Scalar>& values) {
        (self.*member).assign(values.data(), values.data() + values.size());
      });
}

void bind_procedure(nb::module_& module) {
  nb::enum_<SplitKind>(module, "SplitKind")
      .value("mean", SplitKind::kMean)
      .value("gini", SplitKind::kGini)
      .value("log_rank", SplitKind::kLogRank)
      .value("ratio", SplitKind::kRatio);
  nb::enum_<LeafKind>(module, "LeafKind")
      .value("mean", LeafKind::kMean)
      .value("class_shares", LeafKind::kClassShares)
      .value("survival", LeafKind::kSurvival)
      .value("ratio", LeafKind::kRatio)
      .value("rows", LeafKind::kRows)
      .value("values", LeafKind::kValues);
  nb::enum_<SearchStrategy>(module, "SearchStrategy")
      .value("fastest", SearchStrategy::kFastest)
      .value("all_pairs", SearchStrategy::kAllPairs)
      .value("buckets", SearchStrategy::kBuckets)
      .value("masked_sums", SearchStrategy::kMaskedSums);
  nb::enum_<VectorPath>(module, "VectorPath")
      .value("fastest", VectorPath::kFastest)
      .value("baseline", VectorPath::kBaseline)
      .value("avx2", VectorPath::kAvx2)
      .value("avx512", VectorPath::kAvx512);

  nb::class_<Procedure> procedure(module, "Procedure");
  procedure.def(nb::init<>())
      .def_rw("split_kind", &Procedure::split_kind)
      .def_rw("leaf_kind", &Procedure::leaf_kind)
      .def_rw("n_classes", &Procedure::n_classes)
      .def_rw("n_delegates", &Procedure::n_delegates)
      .def_rw("n_group_draws", &Procedure::n_group_draws)
      .def_rw("n_samples", &Procedure::n_samples)
      .def_rw("bootstrap", &Procedure::bootstrap)
      .def_rw("honesty_fraction", &Procedure::honesty_fraction)
      .def_rw("max_features", &Procedure::max_features)
      .def_rw("min_samples_split", &Procedure::min_samples_split)
      .def_rw("min_samples_leaf", &Procedure::min_samples_leaf)
      .def_rw("max_depth", &Procedure::max_depth)
      .def_rw("random_splits", &Procedure::random_splits)
      .def_rw("ranger_rules", &Procedure::ranger_rules)
      .def_rw("split_stream", &Procedure::split_stream)
      .def_rw("strategy", &Procedure::strategy)
      .def_rw("vector_path", &Procedure::vector_path)
      .def_rw("wide_links", &Procedure::wide_links);
  bind_array(procedure, "times", &Procedure::times);
  bind_array(procedure, "groups", &Procedure::groups);
  bind_array(procedure, "pool", &Procedure::pool);
  bind_array(procedure, "draw_weights", &Procedure::draw_weights);
  bind_array(procedure, "row_weights", &Procedure::row_weights);
}

}  // namespace

}  // namespace pasr

NB_MODULE(_kernels, module) {
  using namespace pasr;
  using namespace nb::literals;
  module.attr("MAX_ROWS") = kMaxRows;
  module.attr("MAX_FEATURES") = kMaxFeatures;
  module.attr("MAX_CLASSES") = kMaxClasses;
  module.def("has_avx2", &has_avx2);
  module.def("has_avx512", &has_avx512);
  module.def("derive", &derive);
  module.def("draw_normal", &draw_rows<draw_normal>);
  module.def("draw_uniform", &draw_rows<draw_uniform>);
  nb::class_<Run>(module, "Run")
      .def(nb::init<u32, nb::object>(), "n_threads"_a, "on_progress"_a = nb::none())
      .def_ro("on_progress", &Run::on_progress);
  bind_procedure(module);
  bind_forests(module);
  bind_boosting(module);
  bind_neighbourhoods(module);
}
