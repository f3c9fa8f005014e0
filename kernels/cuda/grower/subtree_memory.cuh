// The shared memory in which a block grows a subtree, a level at a time.
//
// A branch is a node of the subtree that has not been divided. It is kept at the first of its
// places, so a left child replaces its parent. The branches that a level searches are open, and
// their rows are numbered together as the level's active rows.
#pragma once

#include "division.cuh"

namespace pasr {

constexpr u32 kMostSubtreeRows = 512, kMostOpen = kMostSubtreeRows / 2;
constexpr u32 kMostGathered = 1024;
constexpr u16 kNowhere = 0xffff;

struct Branch {
  union {
    Key key;
    double leaf_value;  // once the subtree is finished
  };
  u16 n_rows, n_held;  // both 0 where no branch begins
  u16 open;            // its number among the open nodes, or kNowhere
  u16 is_wanted;       // whether a query reaches it, or the tree is grown whole
};

struct OpenNode {
  u64 bid;  // see subtree_search.cuh
  u32 candidate;
  i32 hessian, total_gradient;
  u16 begin, first_active;
};

struct alignas(8) Term {
  i32 gradient, hessian;
};

// What became of an open node.
struct Fork {
  double threshold;
  u32 code;
  u16 left, right;  // where its children begin, or kNowhere
};

struct SubtreeMemory {
  Exchange exchange;
  Node root;
  u32 n_opened;  // the open nodes in the high half, and their rows in the low half

  // By place.
  Branch branches[kMostSubtreeRows];
  i32 rows[kMostSubtreeRows], counts[kMostSubtreeRows];
  float labels[kMostSubtreeRows];
  u16 new_places[kMostSubtreeRows];

  // By open node.
  OpenNode open[kMostOpen];
  u8 second_classes[kMostOpen];  // 0 if there is one channel

  // By active row.
  Term terms[kMostSubtreeRows];  // of the first channel
  u8 owners[kMostSubtreeRows];

  union {
    // While searching: by open node or by active row, and then by draw.
    struct {
      u32 features[kMostGathered / 2];
      i32 ranks[kMostGathered];
    } gathered;
    // From then until the next level is open.
    Fork forks[kMostOpen];
  };

  PASR_METHOD Rows rows_from(u32 place) { return Rows{rows, counts, labels}.from(place); }
};

// One level's sizes.
struct Level {
  u32 n_open, n_active;
};

}  // namespace pasr
