"""Low-dimensional correction of model bias (Danforth et al. 2007; Li et al. 2009)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from resmooth.reference.checks import finite, require, whole
from resmooth.reference.ensembles.scheme import Scheme
from resmooth.reference.ensembles.weights import split
from resmooth.reference.filters.ensemble import run_filter
from resmooth.reference.linear_algebra import Array
from resmooth.reference.problem.system import System
from resmooth.reference.result import Result, reports_blow_ups


@dataclass(frozen=True, eq=False)
class Bias:
    """A forecast's expected error: b + sum_l beta_l(phase) u_l + sum_m f_m s_m a_m / var(a_m).

    b is the mean error, u_l are EOFs of the rest, and beta_l their mean amplitudes at each phase.
    f_m, s_m and g_m are the SVD of the covariance of what then remains with the forecast, and
    a_m = g_m' (forecast - its training mean) (Danforth et al. 2007). `fit` makes one.

    Args:
        constant, climate: b, and the forecasts' training mean; each of shape (n,).
        periodic: The sum over l at each phase, of shape (period, n).
        predictors, responses: g_m and f_m s_m / var(a_m), with a row for each mode.

    Example:
        >>> bias = ref.Bias.fit([[2], [4], [6]], [[1], [2], [3]], modes=1)  # Twice too large.
        >>> bias.predict(np.array([10]), 4).round(6)
        array([5.])
    """

    constant: Array
    periodic: Array
    climate: Array
    predictors: Array
    responses: Array

    @classmethod
    def fit(
        cls,
        forecasts: ArrayLike,
        references: ArrayLike,
        *,
        period: int = 1,
        eofs: int = 0,
        modes: int = 0,
    ) -> "Bias":
        """Train on one-cycle forecasts and reference states, as rows for times 1, 2 and so on.

        `period`, in cycles, and `eofs`, the number of u_l, act together. `modes` counts the f_m.
        """
        predicted, actual = finite("forecasts", forecasts), finite("references", references)
        require(
            predicted.ndim == 2
            and predicted.shape == actual.shape
            and len(predicted) >= max(2, whole("period", period, 1)),
            "forecasts",
            f"their shape is {predicted.shape}, and the references' is {actual.shape}",
            "Give both as (time, variable), over a whole period or more",
        )
        paired = (period > 1) == (whole("eofs", eofs, 0) > 0)
        require(paired, "period", "it and eofs only act together", "Give both or neither")
        constant, errors = split(predicted - actual)
        patterns = np.linalg.svd(errors, full_matrices=False).Vh[:eofs]
        phases = np.arange(1, len(errors) + 1) % period
        by_phase = np.array([errors[phases == phase].mean(axis=0) for phase in range(period)])
        periodic = by_phase @ patterns.T @ patterns
        climate, anomalies = split(predicted)
        covariance = (errors - periodic[phases]).T @ anomalies / len(errors)
        f, s, g = np.linalg.svd(covariance)
        # Beyond the covariance's rank, s / var(a) is one rounding error divided by another.
        kept = min(whole("modes", modes, 0), np.count_nonzero(s > 1e-12 * s[0]))
        slopes = s[:kept] / (anomalies @ g[:kept].T).var(axis=0)
        return cls(constant[0], periodic, climate[0], g[:kept], (f[:, :kept] * slopes).T)

    def predict(self, forecast: Array, k: int) -> Array:
        """The expected error of a forecast for time k."""
        amplitudes = (forecast - self.climate) @ self.predictors.T
        return self.constant + self.periodic[k % len(self.periodic)] + amplitudes @ self.responses


@reports_blow_ups
def bias_corrected_filter(
    system: System, members: int | Array, rng: np.random.Generator, *, bias: Bias, **options: Any
) -> Result:
    """An ETKF or LETKF that takes `bias.predict(mean forecast, k)` from every forecast member.

    Cover the random part of the model's error with `inflation` or the system's `model_noise`
    (Li, Kalnay, Miyoshi and Danforth 2009).

    Args:
        system, members, rng, options: As for `etkf`.
        bias: Trained on one-cycle forecasts of the system's model.

    Example:
        >>> drifting, rng = ref.FunctionModel(lambda x, k: x + 1, 1), np.random.default_rng(0)
        >>> system = ref.System(drifting, [None] * 2, mean=[5], covariance=0)
        >>> bias = ref.Bias.fit([[1], [2]], [[0], [1]])
        >>> ref.bias_corrected_filter(system, 3, rng, bias=bias).mean[:, 0].round(6)
        array([5., 5., 5.])
    """
    cause = f"it was trained on {len(bias.constant)} variables, not {system.size}"
    require(len(bias.constant) == system.size, "bias", cause, "Train it on this model")
    scheme = Scheme(system, members, rng, options)
    return run_filter(
        "bias-corrected filter", scheme, lambda X, k: X - bias.predict(split(X)[0], k)
    )
