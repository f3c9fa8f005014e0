// Grows one tree at a time. A tree is a pure function of (X, outcome, procedure, key).
#pragma once

#include <memory>

#include "../common/random.hpp"
#include "procedure.hpp"
#include "tree.hpp"
#include "workers.hpp"

namespace pasr {

enum class Growth {
  kTowardQueries,  // only the nodes that a query reaches; no splits are kept
  kWhole,
};

// Holds one thread's scratch space.
class Grower {
 public:
  virtual ~Grower() = default;

  // Overwrites `tree`, and `leaf_of_query`, which has one entry for each query.
  virtual void grow(const Outcome& outcome, Key key, const Queries& queries, Growth growth,
                    Tree& tree, i32* leaf_of_query) = 0;

  // The row-feature pairs examined by split searches so far.
  virtual u64 n_visits() const = 0;
};

struct GrowerSetup {
  const RankedMatrix& matrix;
  const Procedure& procedure;
  Workers& workers;
  u32 worker;
};

// The code in vector/ is compiled once for each of these.
std::unique_ptr<Grower> make_baseline_grower(const GrowerSetup& setup);
std::unique_ptr<Grower> make_avx2_grower(const GrowerSetup& setup);

// Picks the procedure's vector path, or the widest that this processor runs.
std::unique_ptr<Grower> make_grower(const GrowerSetup& setup);

}  // namespace pasr
