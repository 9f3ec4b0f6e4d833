"""A wind-driven double gyre, written with sparse operators so that its adjoint is a transpose."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from resmooth.reference.checks import require, whole, within
from resmooth.reference.linear_algebra import Array
from resmooth.reference.models.base import RungeKuttaModel

WIDTH, DEPTH, GRAVITY, DENSITY = 2e6, 500.0, 0.02, 1000.0
CORIOLIS, BETA, FRICTION = 7e-5, 2e-11, 9e-8


class ShallowWater(RungeKuttaModel):
    """Reduced-gravity shallow water in a closed no-slip square of 2000 km, on a C-grid.

        du/dt =  (f + zeta) v - dB/dx + wind / (rho0 h) - r u + nu Laplacian(u)
        dv/dt = -(f + zeta) u - dB/dy - r v + nu Laplacian(v)
        dh/dt = -d(h u)/dx - d(h v)/dy

    with zeta = dv/dx - du/dy, B = g h + (u^2 + v^2)/2, f = f0 + beta y and wind = -tau0
    cos(2 pi y / L), in SI units. This is the family of model in Krysta et al. (2009), who print
    no constants. The state is u, v and h, each flattened by rows from the south; the velocities
    through the walls are zero and left out.

    Args:
        cells: The number along each side, at least 3.
        steps, dt: As for `RungeKuttaModel`, with dt in seconds. The default cycle is a day.
        viscosity, wind: nu in m^2/s, and tau0 in N/m^2.

    Example:
        >>> model = ref.ShallowWater(8)
        >>> float(model.thickness(model.advance(model.rest(), 1)).mean().round(6))  # As at rest.
        500.0
    """

    def __init__(
        self,
        cells: int = 80,
        *,
        steps: int = 24,
        dt: float = 3600.0,
        viscosity: float = 5.0,
        wind: float = 0.05,
    ) -> None:
        super().__init__(dt, steps)
        self.cells, spacing = whole("cells", cells, 3), WIDTH / cells
        within("viscosity", viscosity, 0)
        faces = cells * (cells - 1)
        self.size = 2 * faces + cells**2
        self.parts = {
            "u": slice(0, faces),
            "v": slice(faces, 2 * faces),
            "h": slice(2 * faces, self.size),
        }
        """Where each field lies in the state."""
        u, v, h = (sparse.eye_array(self.size, format="csr")[part] for part in self.parts.values())

        # Along one axis, from cell centres to the faces between them. Transposes lead back.
        near, far = (sparse.eye_array(cells - 1, cells, k=k) for k in (0, 1))
        mean, slope = (near + far) / 2, (far - near) / spacing
        centres, inner = sparse.eye_array(cells), sparse.eye_array(cells - 1)
        mean_x, slope_x = sparse.kron(centres, mean), sparse.kron(centres, slope)
        mean_y, slope_y = sparse.kron(mean, centres), sparse.kron(slope, centres)
        u_at_corners, v_at_corners = sparse.kron(mean, inner) @ u, sparse.kron(inner, mean) @ v
        zeta = sparse.kron(inner, slope) @ v - sparse.kron(slope, inner) @ u
        f = sparse.diags_array(
            np.repeat(CORIOLIS + BETA * spacing * np.arange(1, cells), cells - 1)
        )
        gradient = u.T @ slope_x + v.T @ slope_y

        # No slip: beyond a wall, the flow along it is the negative of that inside.
        walls = sparse.diags_array(np.r_[2.0, np.zeros(cells - 2), 2.0] / spacing**2)
        along, across = -slope.T @ slope - walls, -slope @ slope.T
        laplacian = (
            u.T @ sparse.kronsum(across, along) @ u + v.T @ sparse.kronsum(along, across) @ v
        )
        self._linear = sparse.csr_array(
            u_at_corners.T @ f @ v_at_corners
            - v_at_corners.T @ f @ u_at_corners
            - GRAVITY * gradient @ h
            - FRICTION * (u.T @ u + v.T @ v)
            + viscosity * laplacian
        )
        products = [  # Each adds outer @ ((left @ x) * (right @ x)).
            (u_at_corners.T, zeta, v_at_corners),
            (-v_at_corners.T, zeta, u_at_corners),
            (-gradient @ mean_x.T / 2, u, u),
            (-gradient @ mean_y.T / 2, v, v),
            (h.T @ slope_x.T, mean_x @ h, u),
            (h.T @ slope_y.T, mean_y @ h, v),
        ]
        outer, left, right = zip(*products, strict=True)
        self._outer = sparse.hstack(outer, format="csr")
        self._left, self._right = sparse.vstack(left, "csr"), sparse.vstack(right, "csr")
        self._depth_at_u = sparse.csr_array(mean_x @ h)
        stress = -wind * np.cos(2 * np.pi * (np.arange(cells) + 0.5) / cells)
        self._wind = np.repeat(stress / DENSITY, cells - 1)
        self._plan_jacobian(u)

    def _plan_jacobian(self, u: Any) -> None:
        """The Jacobian is A diag(w(x)) B, so its non-zero entries are a fixed matrix times w."""
        identity = sparse.eye_array(self.size)
        after = sparse.hstack([self._outer, self._outer, u.T, identity], format="csr")
        before = sparse.vstack([self._left, self._right, self._depth_at_u, self._linear], "csr")
        self._pattern = sparse.csr_array(abs(after) @ abs(before))
        self._pattern.sort_indices()
        entries = self._pattern.tocoo()
        self._entries = after[entries.row].multiply(before.T.tocsr()[entries.col]).tocsr()

    def rest(self) -> Array:
        """The state of no motion."""
        state = np.zeros(self.size)
        state[self.parts["h"]] = DEPTH
        return state

    def thickness(self, states: Array) -> Array:
        """h as a map: rows from the south, columns from the west."""
        return states[..., self.parts["h"]].reshape(*states.shape[:-1], self.cells, self.cells)

    def tendency(self, states: Array) -> Array:
        x = states.reshape(-1, self.size).T
        slope = self._linear @ x + self._outer @ ((self._left @ x) * (self._right @ x))
        slope[self.parts["u"]] += self._wind[:, None] / (self._depth_at_u @ x)
        return slope.T.reshape(states.shape)

    def _sparse_jacobian(self, x: Array) -> Any:
        wind_change = -self._wind / (self._depth_at_u @ x) ** 2
        w = np.concatenate([self._right @ x, self._left @ x, wind_change, np.ones(self.size)])
        pattern = self._pattern
        return sparse.csr_array((self._entries @ w, pattern.indices, pattern.indptr), pattern.shape)

    def _apply(self, matrix_at: Callable[[Array], Any], state: Array, rows: Array) -> Array:
        if state.ndim == 1:
            require(rows.ndim == 2, "changes", "they are no matrix", "Give one row a direction")
            return (matrix_at(state) @ rows.T).T
        rows = np.broadcast_to(rows, state.shape[:-1] + rows.shape[-2:])
        return np.stack([self._apply(matrix_at, *run) for run in zip(state, rows, strict=True)])

    def tendency_tangent(self, state: Array, changes: Array) -> Array:
        return self._apply(self._sparse_jacobian, state, changes)

    def tendency_adjoint(self, state: Array, rows: Array) -> Array:
        return self._apply(lambda x: self._sparse_jacobian(x).T, state, rows)
