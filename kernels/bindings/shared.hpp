// What the bindings share: array types, and how a call runs.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/shared_ptr.h>
#include <nanobind/stl/vector.h>

#include <algorithm>

#include "../cpu/forests.hpp"

namespace pasr {

namespace nb = nanobind;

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

inline Queries as_queries(const QueryColumns& columns) {
  require(columns.shape(1) <= kMaxRows, "too many queries in one call");
  require(columns.shape(0) <= kMaxFeatures, "the queries have too many features");
  const bool has_missing = std::any_of(columns.data(), columns.data() + columns.size(),
                                       [](double value) { return value != value; });
  return {columns.data(), static_cast<u32>(columns.shape(1)), nullptr, has_missing,
          static_cast<u32>(columns.shape(0))};
}

void bind_forests(nb::module_& module);
void bind_boosting(nb::module_& module);
void bind_neighbourhoods(nb::module_& module);

}  // namespace pasr
