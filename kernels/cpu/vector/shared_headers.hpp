// Everything that this folder uses from outside it. See path_avx2.cpp for why it is in one place.
#pragma once

#if defined(__x86_64__)
#include <immintrin.h>
#endif

#include <algorithm>
#include <array>
#include <bit>
#include <cmath>
#include <cstring>
#include <limits>
#include <memory>
#include <numeric>
#include <type_traits>
#include <vector>

#include "../boosting.hpp"
#include "../feature_draw.hpp"
#include "../grower.hpp"
#include "../leaves/leaf_summary.hpp"
#include "../node_queue.hpp"
#include "../row_sampler.hpp"
#include "../row_search.hpp"
#include "../rules/split_rule.hpp"
#include "../stored/walk.hpp"
#include "../tree_layout.hpp"
