"""Constants that were chosen by simulation, and not derived.

bench/calibration.py, causal.py and quantile.py measure the coverage that they give.
"""


def optimism_share(n_rows: int) -> float:
    """How much of a surface's optimism counts as its squared error, where that is not measured.

    Optimism overstates a boosted model's error, the more so the larger the sample, and part of that
    error is already in the forest's own variance.
    """
    return max(0.3, 0.45 * (1000 / n_rows) ** 0.2)


# These two are fitted by bench/allowance.py.
#: Signal too weak to be found, in units of log(1 + p) times the variance of a plain mean.
MISSED_TERMS = 0.5
#: Errors in a mean or a probability have the tails of Student's t with these degrees of freedom.
ERROR_DEGREES = 6.0

# These two were chosen by bench/dependence.py --development.
#: The ridge on a contrast's correction, for each row.
CORRECTION_PENALTY = 0.04
#: How much of the surface's disagreement over a sum is error. Its averaging removes the rest.
DISAGREEMENT_SHARE = 0.4

#: A level's mean of m outcomes errs as 1 / m, but a row's own part in it is only 1 / (m + 1). So
#: the error of an encoder is once to twice its optimism. bench/leaks.py measures these two.
STEPS_OPTIMISM_SHARE = 1.5
#: The features that a selection missed explain at most this share of the held-out error.
MOST_MISSED_BY_STEPS = 0.25

#: A class never seen near a row could still have a probability of this many in n.
UNSEEN_CLASS_ROWS = 3
#: The same for an event before the first one seen.
UNSEEN_EVENT_ROWS = 2
#: The blend may stretch its members by this much, since each of them shrinks toward the mean.
LARGEST_BLEND_WEIGHT = 1.2
#: Centring biases an effect only so far as its two models err at the same rows.
CENTRING_ERROR_CORRELATION = 0.15
#: Effect scores divide by the treatment's variance, but by no less than this share of its mean.
SMALLEST_TREATMENT_VARIANCE = 0.4
#: A causal forest is a ratio of two averages over trees, which fewer trees than this would bias.
FEWEST_CAUSAL_TREES = 16
#: A quantile of few pooled outcomes is biased toward the middle. Tree noise also blurs a discrete
#: quantile's jumps, and that bias falls only as the root of the number of trees.
FEWEST_QUANTILE_TREES, FEWEST_DISCRETE_QUANTILE_TREES = 32, 200
#: The trees whose leaves should reach beyond the most extreme quantile.
TREES_BEYOND_QUANTILE = 6
#: A forest pools about this many leaves' worth of distinct rows.
LEAVES_OF_NEIGHBOURS = 4
#: sum(w^4) / sum(w^2)^3 for a forest's weights w; it would be 1 if they were all equal.
WEIGHT_UNEVENNESS = 8.0
#: The bins of the outcome intervals' two forests. bench/real_data.py --development judges them.
RESIDUAL_BINS, OUTCOME_BINS = 12, 20

# The warning of repeated rows. `python -m bench.groups warning` counts its hits and false alarms.

#: Equal values are this far apart, as a multiple of the share of the rows that have the value.
DISTANCE_OF_TIE = 0.25
#: A narrow gap around a clump counts if most probes have one, and a wide gap if a few do.
GAPS_OF_CLUMPS = (2.0, 3.0, 5.0)
#: The model's own error gives independent repeats a smaller correlation than this.
AGREEMENT_OF_REPEATS = 0.25

# The learned floor's. They were chosen on the development cases of bench/learned_floor.py.

#: A survey has more than the fewest trees if each tree is small, by the rows that it visits.
FEWEST_SURVEY_TREES, MOST_SURVEY_TREES = 512, 4096
SMALL_TREE_VISITS, SMALL_CLASS_TREE_VISITS = 190_000, 145_000
#: Trees are shallow if their design stops them at this share of a fully grown tree's depth.
SHALLOW_DEPTH = 0.5
#: The regression's relative misfit, unless the user's data show otherwise, and the least believed.
USUAL_MISFIT, LEAST_MISFIT = 0.12, 0.06
#: The ridge on products of features, which the measurements determine poorly.
PRODUCT_PENALTY = 100.0
#: Below this overlap between fully grown trees, a row counts as far from every training row.
DISTANT_OVERLAP = 0.03
#: Below this share of a leaf mean's noise, the signal counts as flat.
LEAST_SIGNAL_SPREAD = 0.005
