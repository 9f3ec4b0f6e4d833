"""Inflation and observation error, estimated from innovations as the filter runs."""

from typing import Any

import numpy as np

from resmooth.reference.checks import positive, require, within
from resmooth.reference.ensembles.scheme import Record, Scheme
from resmooth.reference.ensembles.weights import Evidence, inflate
from resmooth.reference.linear_algebra import Array
from resmooth.reference.problem.system import System
from resmooth.reference.result import Result, reports_blow_ups


@reports_blow_ups
def adaptive_filter(
    system: System,
    members: int | Array,
    rng: np.random.Generator,
    *,
    rate: float = 0.03,
    limits: tuple[float, float] = (1.0, 1.3),
    estimate_noise: bool = True,
    **options: Any,
) -> Result:
    """An ETKF or LETKF that adapts its inflation rho and its R (Li, Kalnay and Miyoshi 2009).

        rho_raw = (df'df - trace R) / trace(H Pf H'), within `limits`    rho += rate (rho_raw - rho)
        r_raw = da'df / p, kept positive                                 r += rate (r_raw - r)

    df and da are the forecast's and analysis's misfits, in units of the stated observation SDs,
    and r multiplies the stated R, separately for each kind of observation. rho starts at the
    option `inflation`. Details: `inflation` and `noise_factor`, after each time.

    Args:
        system, members, rng, options: As for `etkf`, with a diagonal R and without `inflate`.
        rate, limits: The weight of each new estimate, from 0 to 1; and the bounds on rho_raw.
        estimate_noise: If False, r stays at 1.

    Example:
        >>> rng, network = np.random.default_rng(0), ref.Network([0] * 20, 1)  # R is really 4.
        >>> ys = [ref.Observation(network, rng.normal(0, 2, 20)) for _ in range(40)]
        >>> system = ref.System(ref.LinearModel([[1]]), ys, mean=[0], covariance=1)
        >>> ref.adaptive_filter(system, 5, rng, rate=0.1).details["noise_factor"][-1].round()
        array([4.])
    """
    scheme = Scheme(system, members, rng, options)
    scheme.refuse("adaptive_filter", "inflate")
    within("rate", rate, 0, 1)
    within("upper limit", limits[1], positive("lower limit", limits[0]))
    networks = [one.network for one in system.observations if one]
    cause = "R has correlations"
    require(all(one.noise.is_diagonal for one in networks), "adaptive_filter", cause, "Use etkf")
    kinds = 1 + max((one.kinds.max() for one in networks), default=0)
    rho = np.full((system.cycles + 1, *system.runs), scheme.options.inflation)
    r = np.ones((*rho.shape, kinds))
    forecasts, analyses, X = Record(scheme), Record(scheme), scheme.initial
    for k, observation in enumerate(system.observations, 1):
        X, rho[k], r[k] = scheme.forecast(X, k), rho[k - 1], r[k - 1]
        if observation is None:
            forecasts[k] = analyses[k] = X
            continue
        network = observation.network
        before, variances = Evidence.observing(observation, X), r[k][..., network.kinds]
        forecasts[k] = X = inflate(X, rho[k][..., None, None])
        stated, sd = Evidence.observing(observation, X), np.sqrt(variances)
        rescaled = stated.anomalies / sd[..., None, :], stated.innovation / sd
        analyses[k] = X = scheme.update(
            Evidence(*rescaled, network.sites, network.kinds, True)
        ).apply(X)

        df, da = before.innovation, Evidence.observing(observation, X).innovation
        explained = (before.anomalies**2).sum(axis=(-2, -1)) / (scheme.count - 1)
        rho[k] += rate * (np.clip((df**2 - variances).sum(axis=-1) / explained, *limits) - rho[k])
        for kind in np.unique(network.kinds) if estimate_noise else ():
            raw = (da * df)[..., network.kinds == kind].mean(axis=-1)
            r[k, ..., kind] += rate * (np.maximum(raw, 1e-6) - r[k, ..., kind])
    details = {"inflation": rho, "noise_factor": r}
    return analyses.result("adaptive ensemble filter", forecasts, details=details)
