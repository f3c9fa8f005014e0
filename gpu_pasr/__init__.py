"""Error bars for random forests, by procedure-aligned synthetic resampling (PASR)."""

from gpu_pasr import datasets
from gpu_pasr._core.design import ForestDesign
from gpu_pasr._core.stored import blank as _blank  # noqa: F401  (pickles call it by this name)
from gpu_pasr._core.warnings import PASRWarning
from gpu_pasr._estimators.causal import PASRCausal
from gpu_pasr._estimators.classifier import PASRClassifier
from gpu_pasr._estimators.designs import compare_designs
from gpu_pasr._estimators.quantile import PASRQuantileRegressor
from gpu_pasr._estimators.regressor import PASRRegressor
from gpu_pasr._estimators.survival import PASRSurvival
from gpu_pasr._inference.diagnostics.results import Diagnostics
from gpu_pasr._inference.joint.results import Contrast, PartialDependence
from gpu_pasr._inference.uncertainty import Uncertainty
from gpu_pasr._replicates.floor import covariance_floor
from gpu_pasr._saving.model_file import load
from gpu_pasr._saving.old_pickles import answer_to_old_names as _answer_to_old_names

_answer_to_old_names()

__version__ = "0.1.0"

__all__ = [
    "Contrast",
    "Diagnostics",
    "ForestDesign",
    "PASRCausal",
    "PASRClassifier",
    "PASRQuantileRegressor",
    "PASRRegressor",
    "PASRSurvival",
    "PASRWarning",
    "PartialDependence",
    "Uncertainty",
    "compare_designs",
    "covariance_floor",
    "datasets",
    "load",
]
