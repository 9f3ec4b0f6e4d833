"""Models, full filters and smoothers, kept apart from `gains` so that they can check it.

Every method takes a `System` and returns a `Result`. `__all__` is the public surface.
The examples assume `import numpy as np` and `from resmooth import reference as ref`. In shapes, K
counts cycles, n variables, p observations and N members, and [runs] is an optional axis.
"""

from resmooth.reference.archive import Archive, write_archive
from resmooth.reference.ensembles.localisation import Localisation, gaspari_cohn
from resmooth.reference.ensembles.sensitivity import observation_impact
from resmooth.reference.filters.adaptive import adaptive_filter
from resmooth.reference.filters.bias import Bias, bias_corrected_filter
from resmooth.reference.filters.coloured_noise import coloured_kalman_filter, seik
from resmooth.reference.filters.ensemble import enkf, etkf, letkf, letkf_4d
from resmooth.reference.filters.kalman import (
    extended_kalman_filter,
    kalman_filter,
    optimal_interpolation,
)
from resmooth.reference.filters.outer_loops import quasi_outer_loop, running_in_place
from resmooth.reference.filters.parameters import estimate_parameters
from resmooth.reference.models.base import FunctionModel, LinearModel, Model, RungeKuttaModel
from resmooth.reference.models.coupled import CoupledModel, ForcedOcean
from resmooth.reference.models.lorenz import Lorenz63, Lorenz96
from resmooth.reference.models.shallow_water import ShallowWater
from resmooth.reference.problem.observations import Network, Observation
from resmooth.reference.problem.system import System, twin_experiment
from resmooth.reference.result import Result
from resmooth.reference.scores import RunSummary, crps, over_runs, rank_histogram, rcv, rmse, spread
from resmooth.reference.smoothers.brute_force import posterior
from resmooth.reference.smoothers.ensemble import (
    enks,
    ensemble_rts_smoother,
    ensemble_smoother,
    no_cost_smoother,
)
from resmooth.reference.smoothers.kalman import (
    covariance_decay,
    fixed_interval_smoother,
    fixed_lag_smoother,
    joint_smoother,
    rts_smoother,
    two_filter_smoother,
)
from resmooth.reference.smoothers.simplified import (
    modified_ensemble_smoother,
    modified_kalman_smoother,
)
from resmooth.reference.variational.background import basis_quality, eof_basis, nmc_covariance
from resmooth.reference.variational.four_d_var import flux_control, four_d_var, hybrid_4d_var
from resmooth.reference.variational.minimiser import Minimiser

__all__ = [
    "Archive",
    "Bias",
    "CoupledModel",
    "ForcedOcean",
    "FunctionModel",
    "LinearModel",
    "Localisation",
    "Lorenz63",
    "Lorenz96",
    "Minimiser",
    "Model",
    "Network",
    "Observation",
    "Result",
    "RunSummary",
    "RungeKuttaModel",
    "ShallowWater",
    "System",
    "adaptive_filter",
    "basis_quality",
    "bias_corrected_filter",
    "coloured_kalman_filter",
    "covariance_decay",
    "crps",
    "enkf",
    "enks",
    "ensemble_rts_smoother",
    "ensemble_smoother",
    "eof_basis",
    "estimate_parameters",
    "etkf",
    "extended_kalman_filter",
    "fixed_interval_smoother",
    "fixed_lag_smoother",
    "flux_control",
    "four_d_var",
    "gaspari_cohn",
    "hybrid_4d_var",
    "joint_smoother",
    "kalman_filter",
    "letkf",
    "letkf_4d",
    "modified_ensemble_smoother",
    "modified_kalman_smoother",
    "nmc_covariance",
    "no_cost_smoother",
    "observation_impact",
    "optimal_interpolation",
    "over_runs",
    "posterior",
    "quasi_outer_loop",
    "rank_histogram",
    "rcv",
    "rmse",
    "rts_smoother",
    "running_in_place",
    "seik",
    "spread",
    "twin_experiment",
    "two_filter_smoother",
    "write_archive",
]
