"""Pictures of a model's uncertainty, in scikit-learn's display style. They need matplotlib."""

from gpu_pasr.plot._coverage import CoverageDisplay
from gpu_pasr.plot._dependence import PartialDependenceDisplay
from gpu_pasr.plot._designs import DesignComparisonDisplay
from gpu_pasr.plot._effects import EffectDisplay, ImportanceDisplay
from gpu_pasr.plot._floor import FloorDisplay
from gpu_pasr.plot._intervals import IntervalDisplay
from gpu_pasr.plot._survival import SurvivalDisplay
from gpu_pasr.plot._variance import VarianceDisplay

__all__ = [
    "CoverageDisplay",
    "DesignComparisonDisplay",
    "EffectDisplay",
    "FloorDisplay",
    "ImportanceDisplay",
    "IntervalDisplay",
    "PartialDependenceDisplay",
    "SurvivalDisplay",
    "VarianceDisplay",
]
