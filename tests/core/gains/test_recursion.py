"""The recursion on plain arrays, and the compiled kernels against their NumPy twins."""

import numpy as np
import pytest

from helpers import oracle
from resmooth import kernels
from resmooth.gains.recursion import empty_carry, recur
from resmooth.kernels import portable

compiled = pytest.mark.skipif(not kernels.IS_COMPILED, reason="the C kernels were not built")


@pytest.mark.parametrize("lag", [None, 0, 1, 2, 5, 40])
def test_any_batches_give_the_term_by_term_sum(lag):
    rng = np.random.default_rng(1)
    for _ in range(30):
        count = rng.integers(1, 25)
        increments = rng.standard_normal((count, 2, 3))
        gains = rng.uniform(0, 1, (count, *rng.choice([(1, 1), (2, 1), (2, 3)])))
        gains[rng.random(gains.shape) < 0.1] = 0
        carry, found = empty_carry((2, 3), lag), np.empty_like(increments)
        cuts = sorted({0, count, *rng.integers(0, count, 3)}, reverse=True)
        for stop, start in zip(cuts, cuts[1:], strict=False):  # noqa: RUF007
            part = slice(start, stop)
            found[part] = recur(carry, increments[part], gains[part], np.ones(stop - start, bool))[
                0
            ]
        oracle.assert_close(found, oracle.correction(increments, gains, lag))


def test_a_huge_increment_leaves_no_trace_once_past_the_lag():
    increments = np.zeros((12, 1))
    increments[10], increments[8] = 1e12, 1e-3
    found = recur(empty_carry((1,), 3), increments, np.full((12, 1), 0.7), np.ones(12, bool))[0]
    assert (found[:5] == 0).all()
    assert found[5, 0] == pytest.approx(1e-3 * 0.7**3, rel=1e-14)


@compiled
@pytest.mark.parametrize("state", ["f4", "f8"])
@pytest.mark.parametrize("change", ["f4", "f8"])
def test_compiled_kernels_give_numpys_bits(state, change):
    rng = np.random.default_rng(2)
    for shape in [(1,), (5,), (3, 1), (4, 3, 5), (2, 7, 131)]:
        analysis, increments = (rng.standard_normal(shape).astype(kind) for kind in (state, change))
        analysis[rng.random(shape) < 0.3] = 1e20
        analysis[rng.random(shape) < 0.1] = -999
        increments[rng.random(shape) < 0.3] = np.nan
        all_gains = [
            np.broadcast_to(0.7, (shape[0], *[1] * (len(shape) - 1))),
            rng.random((shape[0], *[1] * (len(shape) - 1))),
            np.broadcast_to(rng.random(shape[1:]), shape),
            rng.random((*shape[:2], *[1] * (len(shape) - 2))),
        ]
        outcomes = []
        for twin in (kernels, portable):
            a, i, carry = analysis.copy(), increments.copy(), np.ones(shape[1:])
            twin.mark_missing(a, [a.dtype.type(marker) for marker in (1e20, 5e5, -999)])
            seen = [twin.extents(a), twin.extents(i), twin.zero_missing(a, i)]
            for gains in all_gains:
                seen += [*twin.sweep(a, i, gains, carry), *twin.sweep(None, i, gains, carry)]
            twin.fill_missing(a, 1e20)
            outcomes.append([*seen, a, i, carry])
        for ours, theirs in zip(*outcomes, strict=True):
            np.testing.assert_array_equal(ours, theirs, strict=True)


@pytest.mark.parametrize("twin", [kernels, portable])
@pytest.mark.parametrize("size", [1, 2, 4, 8])
def test_shuffle_is_hdf5s(twin, size):
    import numcodecs

    data = np.random.default_rng(3).integers(0, 256, 77 * size, dtype="u1")
    planes = np.frombuffer(numcodecs.Shuffle(size).encode(data), "u1")
    np.testing.assert_array_equal(twin.shuffle(data, size), planes)
    np.testing.assert_array_equal(twin.unshuffle(planes, size), data)
