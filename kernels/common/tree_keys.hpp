// Where each of a tree's random choices comes from. A node's key follows its path from the root,
// so skipping a subtree changes nothing elsewhere.
#pragma once

#include "random.hpp"

namespace pasr {

PASR_SHARED Key tree_key(Key forest, u64 tree) { return derive(forest, tree); }

PASR_SHARED Key sample_key(Key tree) { return derive(tree, 0); }
PASR_SHARED Key honesty_key(Key tree) { return derive(tree, 1); }
PASR_SHARED Key root_key(Key tree, u32 split_stream) { return derive(tree, 2ULL + split_stream); }

PASR_SHARED Key left_key(Key node) { return derive(node, 0); }
PASR_SHARED Key right_key(Key node) { return derive(node, 1); }
PASR_SHARED u64 feature_bits(Key node, u64 draw) { return derive(node, 2 + 2 * draw); }
PASR_SHARED u64 threshold_bits(Key node, u64 draw) { return derive(node, 3 + 2 * draw); }

}  // namespace pasr
