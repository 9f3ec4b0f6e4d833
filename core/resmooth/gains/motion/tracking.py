"""The displacement d for which X(x + d) is most like Y(x), after Lucas and Kanade (1981).

It is fitted in cells of two by two points, to this pair and with less weight to those before. One
step of Gauss and Newton a pair is enough, as it starts from the last fit.
Each halving of the grid has its own fit, and offers it to the next finer one as a start.
"""

from collections.abc import Iterator

import numpy as np

from resmooth import kernels
from resmooth.gains.motion.surface import Surface
from resmooth.gains.protocol import Array
from resmooth.kernels.sideways import halved

_FIT_MEMORY, _EVIDENCE_MEMORY = 0.6, 0.8
_RIDGE = 0.05
_FURTHEST = 30
"""In points. The kernel takes up to twice that, for a long cycle."""
_BETTER, _BETTER_OVER_A_PLANE, _BETTER_START = 0.9, 0.99, 0.7
"""How much of what the rival leaves unexplained a displacement may leave."""
_COARSEST_SIDE, _MOST_HALVINGS = 5, 3
_SHIFT, _FIT, _EVIDENCE = np.s_[:, :2], np.s_[:, 2:7], np.s_[:, 7:]


def empty_fits(count: int, rows: int, columns: int) -> Iterator[Array]:
    """What is kept from pair to pair, for each grid from the finest."""
    for _ in range(_MOST_HALVINGS + 1):
        rows, columns = (rows + 1) // 2, (columns + 1) // 2
        yield np.zeros((count, 10, rows, columns), np.float32)
        if min(columns, rows if rows > 1 else columns) < _COARSEST_SIDE:
            return


def displacement(
    fits: list[Array], y: Array, x: Array, surface: Surface, signs: Array, length: float
) -> Array:
    """By plane, axis, row and column, for a pair that is `length` usual steps apart."""
    fit, periodic = fits[0], surface.periodic
    target, still = (surface.padded(one, 1, signs) for one in (y, x))

    def on_points(cells: Array) -> Array:
        return _doubled((cells * length).clip(-2 * _FURTHEST, 2 * _FURTHEST), y.shape, periodic)

    def products(cells: Array) -> Array:
        moved = surface.padded(surface.moved(x, on_points(cells), signs), 1, signs)
        return kernels.compare(target, moved, still)

    shift = fit[_SHIFT]
    found = products(shift)
    evidence = _unexplained(found, periodic)
    if len(fits) > 1:
        coarse = _coarsened(y), _coarsened(x), Surface((), periodic)
        offer = 2 / length * displacement(fits[1:], *coarse, signs, length)
        if (differs := (abs(offer - shift) > 1).any(axis=1, keepdims=True)).any():
            offered = products(offer)
            rival = _unexplained(offered, periodic)
            taken = differs & (
                rival[:, :1] * evidence[:, 1:2] < _BETTER_START * evidence[:, :1] * rival[:, 1:2]
            )
            for ours, theirs in ((shift, offer), (found, offered), (evidence, rival)):
                np.copyto(ours, theirs, where=taken)
            fit[:, 2:] *= ~taken

    # The evidence is from before this pair is fitted, or any noise would look like motion.
    fit[_EVIDENCE] = _EVIDENCE_MEMORY * fit[_EVIDENCE] + evidence
    own = _blurred(found[:, :5], periodic)
    own[:, :3] *= length**2
    own[:, 3:] = length * own[:, 3:] + _times(own, shift)
    fit[_FIT] = _FIT_MEMORY * fit[_FIT] + own
    shift += _solved(fit[_FIT], fit[:, 5:7] - _times(fit[_FIT], shift)).clip(-1, 1)
    shift.clip(-_FURTHEST, _FURTHEST, out=shift)
    moving, standing = fit[:, 7:8], fit[:, 8:9]
    totals = fit[_EVIDENCE].sum(axis=(2, 3), keepdims=True, dtype=float)
    helps = (moving < _BETTER * standing) & (totals[:, 2:] < _BETTER_OVER_A_PLANE * totals[:, 1:2])
    return on_points(shift * helps)


def _unexplained(products: Array, periodic: bool) -> Array:
    """What is left of Y by a regression on the moved X, and by one on X in place.

    Unlike plain differences, these do not reward a change in size. Last comes the first again, with
    no reward for the noise that interpolation blurs away.
    """
    sums = _blurred(_blurred(products[:, 5:], periodic), periodic)
    explained = sums[:, 1::2].clip(0) ** 2 / (sums[:, 2::2] + 1e-20)
    moved, still = (products[:, k].sum(axis=(1, 2), dtype=float) + 1e-20 for k in (7, 9))
    kept = np.minimum(moved / still, 1).astype(np.float32)[:, None, None, None]
    return np.asarray(
        1.0001 * sums[:, :1] - np.concatenate([explained, kept * explained[:, :1]], 1)
    )


def _times(matrix: Array, vector: Array) -> Array:
    """A symmetric matrix is its yy, yx and xx."""
    return np.asarray(matrix[:, :2] * vector[:, :1] + matrix[:, 1:3] * vector[:, 1:])


def _solved(matrix: Array, vector: Array) -> Array:
    ridge = _RIDGE * (matrix[:, :1] + matrix[:, 2:3]) + 1e-9
    diagonal, off = matrix[:, 2::-2] + ridge, matrix[:, 1:2]
    determinant = diagonal[:, :1] * diagonal[:, 1:] - off**2
    return np.asarray((diagonal * vector - off * vector[:, ::-1]) / determinant)


def _blurred(cells: Array, periodic: bool) -> Array:
    """Sums with the weights 1, 2, 1 along both axes."""
    down = 2 * cells
    down[..., 1:, :] += cells[..., :-1, :]
    down[..., :-1, :] += cells[..., 1:, :]
    out = 2 * down
    out[..., 1:] += down[..., :-1]
    out[..., :-1] += down[..., 1:]
    if periodic:
        out[..., [0, -1]] += down[..., [-1, 0]]
    return out


def _coarsened(planes: Array) -> Array:
    wet = ~np.isnan(planes)
    counts = halved(wet.astype(np.float32))
    return halved(np.where(wet, planes, 0)) / np.where(counts > 0, counts, np.nan)


def _doubled(cells: Array, shape: tuple[int, ...], periodic: bool) -> Array:
    """Linear, from the cells' centres to their points."""
    for axis in (-1, -2):
        count, mode = cells.shape[axis], periodic and axis == -1
        sides = np.arange(-1, count + 1)
        quarter = 0.25 * cells.take(sides, axis, mode="wrap" if mode else "clip").swapaxes(axis, 0)
        out = np.empty((*cells.shape[:axis], 2 * count, *cells.shape[axis:][1:]), np.float32)
        most, points = 3 * quarter[1:-1], out.swapaxes(axis, 0)
        np.add(most, quarter[:-2], out=points[::2])
        np.add(most, quarter[2:], out=points[1::2])
        cells = out
    return cells[..., : shape[-2], : shape[-1]]
