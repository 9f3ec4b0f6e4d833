"""The options that every ensemble method shares, and the analysis that they select."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Literal

import numpy as np

from resmooth.errors import InputError, listing
from resmooth.reference.checks import generator, one_of, positive, require, whole
from resmooth.reference.ensembles import weights as kernels
from resmooth.reference.ensembles.localisation import Localisation
from resmooth.reference.ensembles.weights import (
    Evidence,
    TaperedGain,
    Weights,
    centred_basis,
    split,
)
from resmooth.reference.linear_algebra import Array, solve
from resmooth.reference.problem.system import System
from resmooth.reference.result import Result


@dataclass(frozen=True, kw_only=True)
class Options:
    update: Literal["transform", "stochastic", "seik"] = "transform"
    inflation: float = 1.0
    inflate: Literal["forecast", "analysis"] = "forecast"
    rotate: bool = False
    localisation: Localisation | None = None
    covariance_localisation: Localisation | None = None
    exact_sampling: bool = False
    keep_members: bool = True

    @classmethod
    def of(cls, given: dict[str, Any]) -> "Options":
        known = [field.name for field in fields(cls)]
        for name in given:
            require(name in known, name, "there is no such option", f"Use one of {listing(known)}")
        options = cls(**given)
        one_of("update", options.update, "transform", "stochastic", "seik")
        one_of("inflate", options.inflate, "forecast", "analysis")
        positive("inflation", options.inflation)
        require(
            options.covariance_localisation is None
            or (options.update == "stochastic" and not (options.localisation or options.rotate)),
            "covariance_localisation",
            "it needs the stochastic update, with no local analysis or rotation",
            "Use enkf, or give `localisation` instead",
        )
        return options


class Scheme:
    """One system's ensemble: how it starts, how it is forecast and how it is analysed."""

    def __init__(
        self, system: System, members: int | Array, rng: np.random.Generator, given: dict[str, Any]
    ) -> None:
        self.system, self.rng, self.options = system, generator(rng), Options.of(given)
        if self.options.localisation:
            self.options.localisation.require_size(system.size)
        if np.ndim(members) == 0:
            self.count = whole("members", members, 2)
            self.initial = system.mean[..., None, :] + system.covariance.colour(self._white(0))
            return
        start = np.asarray(members, dtype=float)
        require(
            start.shape[:-2] in ((), system.runs)
            and start.ndim > 1
            and start.shape[-2] > 1
            and start.shape[-1] == system.size
            and np.isfinite(start).all(),
            "members",
            f"the array has shape {start.shape}, or is not finite",
            f"Give their number, or two or more rows of {system.size} variables",
        )
        cause = "it needs to draw the members itself"
        require(not self.options.exact_sampling, "exact_sampling", cause, "Give their number")
        self.count = start.shape[-2]
        self.initial = np.broadcast_to(start, (*system.runs, *start.shape[-2:]))

    @cached_property
    def _exact_draws(self) -> Array:
        """Unit noise for the start and every cycle, with no sample correlation between any two."""
        system = self.system
        columns = system.size * (1 if system.model_noise(1) is None else system.cycles + 1)
        cause = f"{self.count} members cannot match the moments exactly"
        require(self.count > columns, "exact_sampling", cause, f"Give {columns + 1} or more")
        basis = centred_basis(self.rng, (*system.runs, self.count), columns)
        return np.sqrt(self.count - 1) * basis

    def _white(self, k: int) -> Array:
        size = self.system.size
        if self.options.exact_sampling:
            return self._exact_draws[..., k * size : (k + 1) * size]
        return self.centred_noise(size)

    def centred_noise(self, columns: int) -> Array:
        """Unit Gaussian noise less its mean over members; its sample covariance is unbiased."""
        return split(self.rng.standard_normal((*self.system.runs, self.count, columns)))[1]

    def forecast(self, ensemble: Array, k: int) -> Array:
        advanced, noise = self.system.model.advance(ensemble, k), self.system.model_noise(k)
        return advanced if noise is None else advanced + noise.colour(self._white(k))

    def inflated(self, ensemble: Array, stage: str) -> Array:
        """The ensemble, inflated if `stage` is where the options put inflation."""
        options = self.options
        return kernels.inflate(ensemble, options.inflation if stage == options.inflate else 1)

    def refuse(self, method: str, *unused: str) -> None:
        """Options that a method has no place for must not pass unnoticed."""
        for name in unused:
            is_default = getattr(self.options, name) == getattr(Options, name)
            require(is_default, method, f"it has no use for `{name}`", "Leave that option out")

    def update(self, evidence: Evidence) -> Weights | TaperedGain:
        options = self.options
        require(
            evidence.is_uncorrelated
            or not (options.localisation or options.covariance_localisation),
            "localisation",
            "it needs observation errors that are uncorrelated in space",
            "Give a diagonal R, or leave localisation out",
        )
        if options.covariance_localisation:
            return self._tapered_gain(evidence)
        return self.weights(evidence)

    def weights(self, evidence: Evidence) -> Weights:
        options, runs, count = self.options, self.system.runs, self.count
        Y, d, local = evidence.anomalies, evidence.innovation, options.localisation
        noise = self.centred_noise(d.shape[-1]) if options.update == "stochastic" else Y
        if local:
            chosen, taper = local.nearby(evidence.sites, evidence.kinds)
            Y, noise = (np.moveaxis(one[..., chosen], -2, -3) for one in (Y, noise))
            Y, d = Y * np.sqrt(taper)[:, None, :], d[..., chosen] * np.sqrt(taper)
        # All domains share each random matrix, or neighbours' members would not fit together.
        shape = (*runs, 1, count) if local else (*runs, count)
        if options.update == "stochastic":
            w, W = kernels.stochastic_weights(Y, d, noise)
        elif options.update == "seik":
            w, W = kernels.seik_weights(Y, d, centred_basis(self.rng, shape, count - 1))
        else:
            w, W = kernels.transform_weights(Y, d)
        if options.rotate:
            W = (1 / count + centred_basis(self.rng, shape, count - 1) @ self._fixed_basis.T) @ W
        return Weights(w, W, local is not None, local.interpolation if local else None)

    @cached_property
    def _fixed_basis(self) -> Array:
        return centred_basis(self.rng, (self.count,), self.count - 1)

    @cached_property
    def _state_taper(self) -> Array:
        assert self.options.covariance_localisation
        return self.options.covariance_localisation.between_states(self.system.size)

    def _tapered_gain(self, evidence: Evidence) -> TaperedGain:
        Y, d, sites = evidence.anomalies, evidence.innovation, evidence.sites
        if sites is None:
            raise InputError("localisation", "observations have no place", "Give the Network sites")
        taper = self._state_taper[sites]
        S = taper[:, sites] * (Y.mT @ Y) + (self.count - 1) * np.eye(len(sites))
        innovations = d[..., None, :] + self.centred_noise(len(sites)) - Y
        return TaperedGain(Y, taper, solve(S, innovations.mT).mT)


class Record:
    """Ensembles at times 0 to K, gathered into a `Result`'s arrays. Time 0 starts as given."""

    def __init__(self, scheme: Scheme) -> None:
        system = self.system = scheme.system
        self.mean = np.empty((system.cycles + 1, *system.mean.shape))
        self.variance = np.empty_like(self.mean)
        shape = (system.cycles + 1, *scheme.initial.shape)
        self.members = np.empty(shape) if scheme.options.keep_members else None
        self[0] = scheme.initial

    def __setitem__(self, k: int, ensemble: Array) -> None:
        mean, anomalies = split(ensemble)
        self.mean[k] = mean[..., 0, :]
        count = ensemble.shape[-2]
        self.variance[k] = np.ones(count) @ anomalies**2 / (count - 1)
        if self.members is not None:
            self.members[k] = ensemble

    def result(self, method: str, forecasts: "Record | None" = None, **more: Any) -> Result:
        return Result(
            method=method,
            system=self.system,
            mean=self.mean,
            variance=self.variance,
            members=self.members,
            forecast=forecasts.result("forecast") if forecasts else None,
            **more,
        )
