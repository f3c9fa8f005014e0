"""Error bars for random forests, by procedure-aligned synthetic resampling (PASR)."""

from gpu_pasr import datasets
from gpu_pasr._design import ForestDesign
from gpu_pasr._diagnostics.designs import compare_designs
from gpu_pasr._diagnostics.results import Diagnostics
from gpu_pasr._estimators.causal import PASRCausal
from gpu_pasr._estimators.classifier import PASRClassifier
from gpu_pasr._estimators.quantile import PASRQuantileRegressor
from gpu_pasr._estimators.regressor import PASRRegressor
from gpu_pasr._estimators.survival import PASRSurvival
from gpu_pasr._floor import covariance_floor
from gpu_pasr._joint.results import Contrast, PartialDependence
from gpu_pasr._saving.model_file import load
from gpu_pasr._uncertainty import Uncertainty
from gpu_pasr._warnings import PASRWarning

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
