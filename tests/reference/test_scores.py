import numpy as np
from scipy.stats import chisquare

from reference.linear_cases import assert_close
from resmooth import reference as ref


def reliable(members=20):
    draws = np.random.default_rng(0).standard_normal((4000, members + 1, 10))
    return draws[:, 1:], draws[:, 0]


def test_rmse_and_spread_take_the_root_before_the_time_mean():
    values = np.array([[3.0, 3.0], [1.0, 7.0]])
    assert ref.rmse(values, np.zeros((2, 2))) == ref.spread(values**2) == 4


def test_rcv_of_a_reliable_ensemble():
    values = ref.rcv(*reliable())
    assert_close([values.mean(), values.std()], [0, np.sqrt(21 * 19 / (20 * 17))], 0.015)
    assert_close(ref.rcv([[1.0], [3.0]], [4.0]), np.sqrt(2))


def test_rank_histogram_is_flat_if_reliable_or_tied_and_a_u_if_too_narrow():
    (members, truth), rng = reliable(), np.random.default_rng(1)
    for factor in (1, 0):
        counts = ref.rank_histogram(factor * members, factor * truth, rng)
        assert len(counts) == 21
        assert chisquare(counts).pvalue > 0.001
    narrow = ref.rank_histogram(members / 2, truth, rng)
    assert min(narrow[0], narrow[-1]) > 3 * narrow[10]
    assert list(ref.rank_histogram([[1], [2], [3]], [2.5], rng)) == [0, 0, 1, 0]


def test_crps():
    members, truth = reliable()
    assert_close(ref.crps(members[:, :1], truth), np.abs(members[:, 0] - truth))
    assert_close(ref.crps(members, truth).mean(), (1 + 1 / 20) / np.sqrt(np.pi), 0.006)
    pairs = np.abs(members[0, :, None] - members[0]).sum(axis=(0, 1)) / (2 * 20**2)
    assert_close(ref.crps(members, truth)[0], np.abs(members[0] - truth[0]).mean(axis=0) - pairs)


def test_a_lost_run_is_counted_and_spoils_the_mean():
    assert ref.over_runs([1, 2, 6]) == ref.RunSummary(3, 2, 3, 0, 3)
    summary = ref.over_runs([1, np.nan, 3, np.inf])
    assert (summary.lost, summary.mean_of_survivors) == (2, 2)
    assert np.isnan([summary.mean, summary.median]).all()
