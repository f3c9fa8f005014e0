"""The public names of `gpu_pasr`, a line for each. They are all imported when the first is used.

Between them, these imports must reach every class that is marked `@saved` or `@pickled`.
"""

from gpu_pasr._core.design import ForestDesign as ForestDesign
from gpu_pasr._core.warnings import PASRWarning as PASRWarning
from gpu_pasr._estimators.causal import PASRCausal as PASRCausal
from gpu_pasr._estimators.classifier import PASRClassifier as PASRClassifier
from gpu_pasr._estimators.designs import compare_designs as compare_designs
from gpu_pasr._estimators.quantile import PASRQuantileRegressor as PASRQuantileRegressor
from gpu_pasr._estimators.regressor import PASRRegressor as PASRRegressor
from gpu_pasr._estimators.scoring import interval_scorer as interval_scorer
from gpu_pasr._estimators.survival import PASRSurvival as PASRSurvival
from gpu_pasr._inference.diagnostics.results import Diagnostics as Diagnostics
from gpu_pasr._inference.effects.results import Effect as Effect
from gpu_pasr._inference.effects.results import Importance as Importance
from gpu_pasr._inference.evaluation.result import Evaluation as Evaluation
from gpu_pasr._inference.joint.results import Contrast as Contrast
from gpu_pasr._inference.joint.results import PartialDependence as PartialDependence
from gpu_pasr._inference.uncertainty import Uncertainty as Uncertainty
from gpu_pasr._replicates.floor import covariance_floor as covariance_floor
from gpu_pasr._saving.model_file import load as load
