"""An eddying ocean: three quasi-geostrophic layers in a zonal channel with coasts and islands.

Lengths are in grid points and times in cycles. A state has the shape (2, layer, y, x, member):
the eddies' stream function, then temperature. Both are zero on land.
"""

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import spsolve

DEPTHS = np.array([5.0, 400.0, 1500.0])
CYCLE_DAYS = 2
_METRES = 0.044
"""Of sea level for a unit of stream function: f dx^2 / (g dt) at 41 N, with dx = 28 km."""
_THICKNESS = np.array([0.3, 0.3, 0.4])
_INTERFACES = np.array([0.35, 0.35])
"""f^2 / (g' H) at each."""
_CURRENT = np.array([1.55, 1.0, 0.6])
"""Each layer's mean speed. Their shear feeds the eddies."""
_UPKEEP = 1.0
"""The rate at which the zonal mean is restored. Left alone, the eddies would flatten the shear."""
_BETA = 0.05
_TEMPERATURE, _CONTRAST = np.array([17.0, 11.0, 4.0]), np.array([8.0, 4.0, 1.5])
"""The mean and the fall from south to north, towards which each layer is restored."""
_RESTORING = 1 / np.array([20.0, 40.0, 60.0])
_NOISE_SD = np.array([[0.08, 0.05, 0.02], [0.025, 0.01, 0.003]])
_NOISE_SCALE = 2.5
_COURANT = 1.2
"""The scheme is stable to 1.6. The margin lets the flow quicken within a cycle."""
_Y, _X = -3, -2


class Channel:
    """Eddies grow on a fixed current that winds round the land. It is periodic in x."""

    def __init__(self, rows: int = 32, columns: int = 48, drag: float = 1.2) -> None:
        self.latitude = 41 + (np.arange(rows) - rows // 2) / 4
        self.longitude = -60 + np.arange(columns) / 3
        self.wet = wet = _water(rows, columns)
        self._drag = drag
        self._wet = _single(wet[..., None])
        self._zonal_mean = _single(wet / wet.sum(axis=1, keepdims=True).clip(1))[:, None]
        self._open = {axis: self._wet * np.roll(self._wet, -1, axis) for axis in (_Y, _X)}
        # Each point owns its north-east corner, which is afloat if all four cells round it are.
        self._afloat = self._open[_X] * np.roll(self._open[_X], -1, _Y)
        current = _CURRENT[:, None, None, None] * _through_flow(self._afloat[..., 0] > 0)[..., None]
        self._current = _single(current)
        self._mean_flow = np.roll(_corner_sums(current), (1, 1), (_Y, _X)) / 4

        steps = np.diff(np.eye(len(DEPTHS)), axis=0)
        self._stretching = _single(-(steps.T * _INTERFACES) @ steps / _THICKNESS[:, None])
        north = np.arange(rows)[:, None, None] - (rows - 1) / 2
        self._mean_vorticity = _single(_BETA * north + _mix(self._stretching, self._mean_flow))
        climate = _by_layer(_TEMPERATURE) - _by_layer(_CONTRAST) * north / rows
        self._climate = _single(climate * self._wet)
        self._inversion = _Inversion(wet, self._stretching)
        # Noise in the flow fades towards the coast, or it would make sheets of vorticity there.
        offshore = np.tanh(ndimage.distance_transform_edt(wet) / _NOISE_SCALE)
        self._noise_sd = (
            _NOISE_SD[..., None, None, None] * np.stack([offshore, wet])[:, None, ..., None]
        )

    def spun_up(self, cycles: int, rng: np.random.Generator) -> np.ndarray:
        """One member, whose eddies have grown from noise."""
        state = 20 * self.noise(1, rng)
        state[1] = self._climate
        for _ in range(cycles):
            state = self.advance(state)
        return state

    def noise(self, members: int, rng: np.random.Generator) -> np.ndarray:
        """A cycle's random forcing, which is smooth in space."""
        rows, columns = (_blur(size) for size in self.wet.shape)
        white = rng.standard_normal((2, len(DEPTHS), *self.wet.shape, members), np.float32)
        return _single(self._noise_sd) * _transform(rows, columns, white)

    def packed(self, state: np.ndarray) -> np.ndarray:
        """As (wet point, member, field): sea level, each temperature, then the deeper flow."""
        stream, temperature = state[:, :, self.wet]
        sea_level = _METRES * (stream[0] + self._mean_flow[0, self.wet])
        return _single(np.stack([sea_level, *temperature, *stream[1:]], axis=-1))

    def unpacked(self, packed: np.ndarray) -> np.ndarray:
        fields, layers = np.moveaxis(packed, -1, 0), len(DEPTHS)
        top = fields[0] / _METRES - self._mean_flow[0, self.wet]
        state = np.zeros((2, layers, *self.wet.shape, packed.shape[1]), np.float32)
        state[0][:, self.wet] = np.stack([top, *fields[1 + layers :]])
        state[1][:, self.wet] = fields[1 : 1 + layers]
        return state

    def advance(self, state: np.ndarray) -> np.ndarray:
        """One cycle of third-order Runge-Kutta steps, as many as the fastest flow needs."""
        stream, temperature = _single(state)
        vorticity = self._wet * (_laplacian(stream) + _mix(self._stretching, stream))
        carried = np.stack([vorticity, temperature])
        speed = sum(np.abs(one) for one in self.velocities(stream).values())
        steps = int(np.max(speed) / _COURANT) + 1
        for _ in range(steps):
            stage = carried
            for share in (1 / 3, 1 / 2, 1):
                stage = carried + share / steps * self._tendency(stage, stream)
                stream = self._inversion(stage[0])
            carried = stage
        return np.stack([stream, carried[1]])

    def velocities(self, stream: np.ndarray) -> dict[int, np.ndarray]:
        """Through each cell's north and east faces, by axis. A coast is a streamline."""
        corners = _corner_sums(stream) * (self._afloat / 4) + self._current
        east = np.roll(corners, 1, _Y) - corners
        east[:, 0] = 0  # The roll has set the northern wall beside the southern one.
        return {_Y: corners - np.roll(corners, 1, _X), _X: east}

    def _tendency(self, carried: np.ndarray, stream: np.ndarray) -> np.ndarray:
        change = np.zeros_like(carried)
        change[0] = -_UPKEEP * self._wet * (self._zonal_mean @ carried[0])
        change[0, -1] -= self._drag * self._wet * _laplacian(stream[-1])
        change[1] = _single(_by_layer(_RESTORING)) * (self._climate - carried[1])
        total = carried.copy()
        total[0] += self._mean_vorticity
        for axis, velocity in self.velocities(stream).items():
            # Third-order upwind fluxes, whose damping of the grid scale is the only viscosity.
            ahead = np.roll(total, -1, axis)
            slope = (ahead - total) * (self._open[axis] / 6)
            twice = 2 * slope
            flux = np.maximum(velocity, 0) * (total + twice + np.roll(slope, 1, axis))
            flux += np.minimum(velocity, 0) * (ahead - twice - np.roll(slope, -1, axis))
            change += np.roll(flux, 1, axis) - flux
        return change


class _Inversion:
    """The stream function of a potential vorticity, by the capacitance matrix method.

    Each vertical mode is solved with no land, then corrected by the sources on the coast that
    bring it to zero there.
    """

    def __init__(self, wet: np.ndarray, stretching: np.ndarray) -> None:
        rows, columns = wet.shape
        walled = np.eye(rows, k=1) + np.eye(rows, k=-1) - 2 * np.eye(rows)
        ring = np.roll(np.eye(columns), 1, 0) + np.roll(np.eye(columns), -1, 0)
        in_y, y = np.linalg.eigh(walled)
        in_x, x = np.linalg.eigh(ring - 2 * np.eye(columns))
        in_z, z = np.linalg.eig(stretching)
        self._y, self._x, self._z, self._modes = map(_single, (y, x, z, np.linalg.inv(z)))
        self._response = _single(1 / (_by_layer(in_z) + in_y[:, None, None] + in_x[:, None]))
        self._wet = _single(wet[..., None])
        beside = sum(np.roll(wet, side, axis) for side in (-1, 1) for axis in (0, 1))
        self._coast = np.flatnonzero(~wet & (beside > 0))
        sources = _single(np.arange(wet.size)[:, None] == self._coast)
        fields = self._landless(sources.reshape(rows, columns, -1)).astype(float)
        self._correction = _single(fields @ np.linalg.inv(fields[:, self._coast]))

    def _landless(self, modes: np.ndarray) -> np.ndarray:
        spectrum = self._response * _transform(self._y.T, self._x.T, modes)
        return _transform(self._y, self._x, spectrum).reshape(len(spectrum), -1, modes.shape[-1])

    def __call__(self, vorticity: np.ndarray) -> np.ndarray:
        modes = self._landless(_mix(self._modes, vorticity))
        modes -= self._correction @ modes[:, self._coast]
        return self._wet * _mix(self._z, modes).reshape(vorticity.shape)


def _water(rows: int, columns: int) -> np.ndarray:
    """Two ragged coasts, a peninsula from the northern one, and three islands."""
    y, x = np.meshgrid(np.linspace(0, 1, rows), np.arange(columns) / columns, indexing="ij")
    turn = 2 * np.pi * x
    south = 0.05 + 0.03 * np.sin(3 * turn) + 0.02 * np.sin(7 * turn + 1)
    north = 0.95 + 0.025 * np.sin(2 * turn + 2) + 0.02 * np.sin(9 * turn)
    wet = (y > south) & (y < north - 0.24 * np.exp(-(((x - 0.25) / 0.045) ** 2)))
    for east, up, radius in ((0.5, 0.33, 0.075), (0.72, 0.66, 0.055), (0.88, 0.3, 0.04)):
        wet &= np.hypot(1.5 * (x - east), y - up) > radius
    wet[[0, -1]] = False
    return wet


def _through_flow(afloat: np.ndarray) -> np.ndarray:
    """The stream function, at corners, of an irrotational flow with a mean speed of one."""
    rows, columns = afloat.shape
    land, masses = ndimage.label(~afloat)
    owner = np.where(afloat, masses + np.cumsum(afloat).reshape(afloat.shape), land).ravel() - 1
    lumped = sparse.csr_array((np.ones(owner.size), (np.arange(owner.size), owner)))
    east = sparse.kron(sparse.eye(rows), np.roll(np.eye(columns), 1, 1) - np.eye(columns))
    north = sparse.kron(np.diff(np.eye(rows), axis=0), sparse.eye(columns))
    slopes = sparse.vstack([east, north]) @ lumped
    energy = sparse.csr_array(slopes.T @ slopes)
    values = np.zeros(energy.shape[0])
    walls = owner[[0, -1]]
    values[walls] = np.array([0.5, -0.5]) * afloat.sum() / columns
    free = np.setdiff1d(np.arange(len(values)), walls)
    values[free] = spsolve(energy[free][:, free], -(energy @ values)[free])
    return values[owner].reshape(afloat.shape)


def _blur(size: int) -> np.ndarray:
    """A Gaussian round a ring, which keeps the variance of white noise."""
    kernel = ndimage.gaussian_filter1d(np.eye(size), _NOISE_SCALE, mode="wrap")
    return _single(kernel / np.linalg.norm(kernel[0]))


def _transform(in_y: np.ndarray, in_x: np.ndarray, fields: np.ndarray) -> np.ndarray:
    flat = (in_x @ fields).reshape(*fields.shape[:_X], -1)
    return (in_y @ flat).reshape(fields.shape)


def _mix(matrix: np.ndarray, layers: np.ndarray) -> np.ndarray:
    return (matrix @ layers.reshape(len(layers), -1)).reshape(layers.shape)


def _corner_sums(field: np.ndarray) -> np.ndarray:
    pairs = field + np.roll(field, -1, _X)
    return pairs + np.roll(pairs, -1, _Y)


def _laplacian(field: np.ndarray) -> np.ndarray:
    return sum((np.roll(field, side, axis) for side in (-1, 1) for axis in (_Y, _X)), -4 * field)


def _by_layer(values: np.ndarray) -> np.ndarray:
    return values[:, None, None, None]


def _single(values: np.ndarray) -> np.ndarray:
    """Single precision halves the time, and its rounding is far below the noise."""
    return np.asarray(values, np.float32)
