"""Error bars for random forests, by procedure-aligned synthetic resampling (PASR)."""

from gpu_pasr import datasets
from gpu_pasr._design import ForestDesign
from gpu_pasr._estimators.classifier import PASRClassifier
from gpu_pasr._estimators.regressor import PASRRegressor
from gpu_pasr._floor import covariance_floor
from gpu_pasr._uncertainty import Uncertainty
from gpu_pasr._warnings import PASRWarning

__version__ = "0.1.0"

__all__ = [
    "ForestDesign",
    "PASRClassifier",
    "PASRRegressor",
    "PASRWarning",
    "Uncertainty",
    "covariance_floor",
    "datasets",
]
