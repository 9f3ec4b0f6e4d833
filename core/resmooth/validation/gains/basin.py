"""Reanalyses of the small basin by optimal interpolation, each with one ill of real archives."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import linalg

from resmooth.reference.models.ocean import CLIMATE_SD, DEPTHS, OBSERVATION_SD, Ocean

_SETTLING_CYCLES = 30
_MEAN_TEMPERATURE = 12.0


@dataclass(frozen=True)
class Basin:
    """Profiles are assimilated with a fixed B. The model steps a day at a time."""

    profiles: int = 8
    growth: float = 1
    """Of the network, half way."""
    levels: int = len(DEPTHS)
    """How many the profiles reach."""
    moored: bool = False
    """Whether they are at the same places every cycle."""
    every: int = 1
    """They come at every so many cycles, and the other increments are zero."""
    b: float = 1
    """Scales the assumed background sd."""
    days: tuple[int, ...] = (1,)
    """A cycle's length is drawn from these."""
    daily_output: bool = False
    iau: bool = False
    """Increments are added over the cycle, and the stored state is its mean."""
    first_error: float = 0
    """In climate sds. With any, the filter's spin-up is a part of the archive."""
    observation_bias: float = 0
    model_bias: float = 0
    """In observation sds; the model's is for each day."""
    gross_share: float = 0
    gross_assimilated: bool = False
    """Whether gross errors passed the filter's checks, or are only in the file."""

    def run(self, cycles: int, rng: np.random.Generator) -> dict[str, xr.Dataset]:
        """The analysis, increments and truth, and the observations as a list of points."""
        ocean = Ocean()
        root, model = linalg.cholesky(ocean.noise, lower=True), ocean.transition
        background = self.b**2 * (1.5 + np.mean(self.days)) * ocean.noise
        truth, day = np.zeros(ocean.size), 0
        state = self.first_error * CLIMATE_SD[ocean.level]
        rows: dict[str, dict[int, np.ndarray]] = {"analysis": {}, "increments": {}, "truth": {}}
        observed, moorings = [], ocean.profiles(self.profiles, np.random.default_rng(0))
        for cycle in range(0 if self.first_error else -_SETTLING_CYCLES, cycles):
            length, truths = int(rng.choice(self.days)), []
            for _ in range(length):
                truths.append(truth := model @ truth + root @ rng.standard_normal(ocean.size))
            states = self._forecast(ocean, state, length, 0)
            at = length // 2 if self.iau else length - 1
            count = round(self.profiles * (self.growth if 2 * cycle >= cycles else 1))
            seen = moorings if self.moored else ocean.profiles(count, rng)
            seen = seen[: 0 if cycle % self.every else None]
            seen = seen[ocean.level[seen] < self.levels]
            sound = truths[at][seen] + OBSERVATION_SD * rng.normal(
                self.observation_bias, 1, len(seen)
            )
            filed = sound + rng.normal(0, 20, len(seen)) * (
                rng.random(len(seen)) < self.gross_share
            )
            misfits = (filed if self.gross_assimilated else sound) - states[at][seen]
            among = background[np.ix_(seen, seen)] + OBSERVATION_SD**2 * np.eye(len(seen))
            increment = background[:, seen] @ linalg.solve(among, misfits, assume_a="pos")
            if self.iau:
                states = self._forecast(ocean, state, length, increment / length)
            else:
                states[at] = states[at] + increment
            if cycle >= 0:
                rows["increments"][day + at] = increment
                observed.append((np.full(len(seen), day + at), seen, filed))
                for name, daily in (("analysis", states), ("truth", truths)):
                    kept = {day + at: np.mean(daily, axis=0) if self.iau else daily[at]}
                    rows[name] |= dict(enumerate(daily, day)) if self.daily_output else kept
                day += length
            state = states[-1]
        datasets = {name: _gridded(ocean, name, by_day) for name, by_day in rows.items()}
        return datasets | {
            "assimilated": _points(ocean, *map(np.concatenate, zip(*observed, strict=True)))
        }

    def _forecast(
        self, ocean: Ocean, state: np.ndarray, days: int, added: np.ndarray | float
    ) -> list[np.ndarray]:
        drift = added + self.model_bias * OBSERVATION_SD
        return [state := ocean.transition @ state + drift for _ in range(days)]


def _coordinates(days: np.ndarray, depths: np.ndarray, lats: np.ndarray, lons: np.ndarray) -> dict:
    return {
        "time": (days, {"units": "days since 2020-01-01"}),
        "depth": (depths, {"units": "m", "positive": "down"}),
        "lat": (lats, {"units": "degrees_north"}),
        "lon": (lons, {"units": "degrees_east"}),
    }


def _gridded(ocean: Ocean, name: str, by_day: dict[int, np.ndarray]) -> xr.Dataset:
    axes = _coordinates(np.array(list(by_day)), DEPTHS, ocean.latitude, ocean.longitude)
    values = np.array([ocean.on_grid(state) for state in by_day.values()])
    values += _MEAN_TEMPERATURE * (name != "increments")
    return xr.Dataset({"temp": (tuple(axes), values)}, {dim: (dim, *axes[dim]) for dim in axes})


def _points(ocean: Ocean, days: np.ndarray, seen: np.ndarray, values: np.ndarray) -> xr.Dataset:
    places = (
        DEPTHS[ocean.level[seen]],
        ocean.latitude[ocean.row[seen]],
        ocean.longitude[ocean.column[seen]],
    )
    columns = {name: ("point", *column) for name, column in _coordinates(days, *places).items()}
    return xr.Dataset(columns | {"temp": ("point", values + _MEAN_TEMPERATURE)})
