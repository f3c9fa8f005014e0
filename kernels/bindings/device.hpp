// What the CUDA grower needs of the host engine.
#pragma once

#include "shared.hpp"

namespace pasr {

nb::tuple export_matrix(const RankedMatrix& matrix);

// `waves(first, count, n_threads)` yields arrays of MemberRecord and of SplitRecord.
TreeSupplier supplier_from(nb::callable waves);

}  // namespace pasr
