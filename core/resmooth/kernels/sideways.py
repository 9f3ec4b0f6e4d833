"""The NumPy twins of warp.c and ensemble.c, which define their results."""

import numpy as np

_AT_ONCE = 1 << 22


def warp(padded: np.ndarray, shifts: np.ndarray, is_cubic: bool) -> np.ndarray:
    """Each plane's values at x + shift, in rows and columns. NaN marks land, and a halo is given.

    A path stops where land bars it, and gives NaN if that is more than two steps short.
    """
    halo = (padded.shape[-1] - shifts.shape[-1]) // 2
    out = padded[:, halo:-halo, halo:-halo].copy()
    moves = plane, row, column = np.nonzero(~np.isnan(out) & shifts.any(axis=1))
    dy, dx = shifts[plane, :, row, column].T.astype(float)

    def at(j: np.ndarray, k: np.ndarray) -> np.ndarray:
        return np.asarray(padded[plane, row + halo + j, column + halo + k], float)

    def floor(values: np.ndarray, plus: float = 0) -> np.ndarray:
        return (values + (64 + plus)).astype(int) - 64

    steps = np.maximum(abs(dy), abs(dx)).astype(int) + 1
    done = j = k = np.zeros_like(steps)
    for step in range(steps.max(initial=0)):
        part = np.minimum((step + 1) / steps, 1)
        to_j, to_k = floor(part * dy, 0.5), floor(part * dx, 0.5)
        barred = np.isnan(at(to_j, to_k)) | (np.isnan(at(j, to_k)) & np.isnan(at(to_j, k)))
        done, j, k = done + ((done == step) & (step < steps) & ~barred), to_j, to_k
    dy, dx = dy * (done / steps), dx * (done / steps)
    j, k = floor(dy), floor(dx)
    v, u = dy - j, dx - k

    # Linear, in the wet corners that touch the nearest.
    corners = np.array([at(j + a, k + b) for a in (0, 1) for b in (0, 1)])
    shares = np.array([(1 - v) * (1 - u), (1 - v) * u, v * (1 - u), v * u]) * ~np.isnan(corners)
    near, every = 2 * (v >= 0.5) + (u >= 0.5), np.arange(len(u))
    shares[near ^ 3, every] *= ~np.isnan(corners[[near ^ 1, near ^ 2], every]).all(axis=0)
    total, weight = (shares * np.nan_to_num(corners)).sum(axis=0), shares.sum(axis=0)
    values = np.divide(total, weight, out=out[moves].astype(float), where=weight > 0)
    if is_cubic:
        cubic, across = np.zeros(len(u)), _cubic_weights(u)
        for a, share in enumerate(_cubic_weights(v), -1):
            p = [one * at(j + a, k + b) for b, one in enumerate(across, -1)]
            cubic += share * ((p[0] + p[1]) + (p[2] + p[3]))
        values = np.where(np.isnan(cubic), values, cubic)
    out[moves] = np.where(steps - done > 2, np.nan, values)
    return out


def _cubic_weights(t: np.ndarray) -> list[np.ndarray]:
    """Catmull and Rom's."""
    first = [t * (t * (1 - 0.5 * t) - 0.5), t * t * (1.5 * t - 2.5) + 1]
    return [*first, t * (t * (2 - 1.5 * t) + 0.5), t * t * (0.5 * t - 0.5)]


def halved(values: np.ndarray) -> np.ndarray:
    """Sums over cells of two by two."""
    rows, columns = values.shape[-2:]
    if rows % 2 or columns % 2:
        values = np.pad(values, [(0, 0)] * (values.ndim - 2) + [(0, rows % 2), (0, columns % 2)])
    pairs = values[..., ::2] + values[..., 1::2]
    return np.asarray(pairs[..., ::2, :] + pairs[..., 1::2, :])


def compare(target: np.ndarray, moved: np.ndarray, still: np.ndarray) -> np.ndarray:
    """Ten products, `halved`, of float32 planes Y, Z and X with a halo of one.

    With g the gradient of (Y + Z) / 2 and r = Y - Z: gy gy, gy gx, gx gx, gy r, gx r; and then
    YY, YZ, ZZ, YX, XX. Points where Y or Z is NaN count for nothing.
    """
    both, inside = target + moved, np.s_[:, 1:-1, 1:-1]
    slopes = (both[:, 2:, 1:-1] - both[:, :-2, 1:-1]), (both[:, 1:-1, 2:] - both[:, 1:-1, :-2])
    gy, gx, y, z, x = (
        np.nan_to_num(one + 0 * both[inside])
        for one in (slopes[0] / 4, slopes[1] / 4, target[inside], moved[inside], still[inside])
    )
    pairs = [(gy, gy), (gy, gx), (gx, gx), (gy, y - z), (gx, y - z)]
    pairs += [(y, y), (y, z), (z, z), (y, x), (x, x)]
    return np.stack([halved(a * b) for a, b in pairs], axis=1)


def departures(members: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray]:
    """From the mean, and their sum of squares; both 0 if the sd is under `least` of the mean."""
    mean = members.mean(axis=0, dtype=float)
    apart = members - mean
    squares = np.einsum("m...,m...->...", apart, apart)
    usable = squares > least**2 * len(members) * mean**2
    np.copyto(apart, 0, where=~usable)
    return apart, np.where(usable, squares, 0)


def transform(
    analysis: np.ndarray, centres: np.ndarray, shares: np.ndarray, weights: np.ndarray, least: float
) -> np.ndarray:
    """Each point's departures times the weights (centre, member, carried) of its four centres."""
    x, out = departures(analysis, least)[0], np.zeros((weights.shape[2], len(centres)))
    step = _AT_ONCE // weights[0].size + 1
    for part in (slice(start, start + step) for start in range(0, len(centres), step)):
        for centre, share in zip(centres[part].T, shares[part].T, strict=True):
            out[:, part] += np.einsum("mp,pmk->kp", x[:, part] * share, weights[centre])
    return out


def gather(
    forecast: np.ndarray,
    changes: np.ndarray,
    nearest: np.ndarray,
    areas: np.ndarray,
    sums: np.ndarray,
    least: float,
    wild: float,
) -> None:
    """Adds area y [y' d'] / y'y to each point's nearest centre, unless its mean change is wild."""
    y, squares = departures(forecast, least)
    tame = changes.mean(axis=0) ** 2 * len(y) <= wild**2 * squares
    used = np.flatnonzero((squares > 0) & tame)
    used = used[np.argsort(nearest[used], kind="stable")]
    for own in np.split(used, np.flatnonzero(np.diff(nearest[used])) + 1) if used.size else ():
        row = np.concatenate([y[:, own], changes[:, own]])
        sums[nearest[own[0]]] += (y[:, own] * (areas[own] / squares[own])) @ row.T
