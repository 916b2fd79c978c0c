import numpy as np
import pytest
from models import one_channel, three_bins
from scipy import stats
from scipy.special import xlogy

import hepcount as hc

# Feldman and Cousins, physics/9711021, table IV (90%).
TABLE = {
    0: {0: (0, 2.44), 1: (0.11, 4.36), 2: (0.53, 5.91), 3: (1.10, 7.42), 6: (2.21, 11.47), 10: (5.50, 16.50)},
    3: {0: (0, 1.08), 1: (0, 1.88), 2: (0, 3.04), 3: (0, 4.42), 6: (0.15, 8.47), 10: (2.63, 13.50)},
}


def belt(n, b, cl, signals):
    """The plain construction on a grid: which signals accept n."""
    counts = np.arange(int(n + b + signals.max() + 12 * (n + b + 5) ** 0.5))
    means, best = signals[:, None] + b, np.maximum(counts, b)
    rank = xlogy(counts, means) - means - (xlogy(counts, best) - best)
    return signals[(stats.poisson.pmf(counts, means) * (rank > rank[:, [n]] + 1e-12)).sum(axis=1) < cl]


@pytest.mark.parametrize(("b", "n"), [(b, n) for b in TABLE for n in TABLE[b]])
def test_published_table(b, n):
    interval = one_channel(n, b or None).feldman_cousins(0.9)
    assert tuple(interval) == pytest.approx(TABLE[b][n], abs=0.015)
    assert interval.lower_at_boundary == (TABLE[b][n][0] == 0)


@pytest.mark.parametrize("seed", range(10))
def test_against_a_belt_on_a_grid(seed):
    rng = np.random.default_rng(seed)
    b, cl = rng.uniform(0.1, 12), rng.choice([0.6827, 0.9, 0.99])
    n = int(rng.poisson(b + rng.choice([0, 10])))
    signals = np.arange(0, n + 5 * n**0.5 + 8, 0.01)
    lower, upper = one_channel(n, b).feldman_cousins(cl)
    assert lower == pytest.approx(belt(n, b, cl, signals).min(), abs=0.011)
    highest = max(belt(n, more, cl, signals).max() for more in b + np.arange(0, 1.3, 0.05))
    assert highest - 1e-6 <= upper <= highest + 0.06


def test_large_counts_give_the_normal_interval():
    assert tuple(one_channel(10**8 + 10**5, 1e8, 10).feldman_cousins(0.9)) == pytest.approx((8355, 11645), rel=2e-4)


@pytest.mark.parametrize("counts", [[20, 45], [12, 28]])
def test_toys_agree_with_the_exact_construction(counts):
    # Two bins of one signal-to-background ratio are one bin. Its p-value is a saw-tooth, hence the extra 0.5.
    toys = one_channel(counts, [14, 28], [1 / 3, 2 / 3]).feldman_cousins(0.9)
    exact = one_channel(sum(counts), 42).feldman_cousins(0.9)
    assert toys.lower == pytest.approx(exact.lower, abs=0.5 + 3 * toys.lower_error)
    assert toys.upper == pytest.approx(exact.upper, abs=0.5 + 3 * toys.upper_error)
    assert toys.lower_at_boundary == exact.lower_at_boundary
    assert 0 < toys.upper_error < 0.2


# From an exact sum over both counts, on a grid of 0.005 in mu.
@pytest.mark.parametrize(
    ("counts", "signal", "background", "cl", "end", "expected"),
    [
        ([4, 3], [0.5, 0.5], [1.5, 1.5], 0.6827, "lower", 1.415),
        ([4, 3], [0.5, 0.5], [1.5, 1.5], 0.9, "upper", 9.53),
        ([1, 0], [0.6, 0.4], [0.2, 0.5], 0.6827, "lower", 0.185),
        ([2, 1], [0.7, 0.3], [0.3, 1], 0.6827, "lower", 0.705),
    ],
)
def test_toys_find_an_end_where_the_p_value_jumps(counts, signal, background, cl, end, expected):
    interval = one_channel(counts, background, signal).feldman_cousins(cl)
    assert getattr(interval, end) == pytest.approx(expected, abs=0.005 + 3 * getattr(interval, f"{end}_error"))


def test_the_error_of_a_toy_interval_is_honest():
    fitter = one_channel(170, hc.Gamma(mean=107.5, std=7))
    runs = [fitter.feldman_cousins(0.9, toys=1000, seed=seed) for seed in range(25)]
    ratios = np.std(runs, axis=0, ddof=1) / np.mean([(run.lower_error, run.upper_error) for run in runs], axis=0)
    assert ((ratios > 1 / 1.6) & (ratios < 1.6)).all(), ratios


def test_the_profile_construction_matches_the_normal_table():
    # Table X of the same paper: a normal measurement of 0.5 sigma gives [0, 2.14] sigma at 90%.
    fitter = one_channel(1_000_707, hc.Gamma(mean=1e6, std=1000), 1000 * 2**0.5)
    interval = fitter.feldman_cousins(0.9).merge(fitter.feldman_cousins(0.9, seed=1))
    assert interval.lower == 0
    assert interval.upper == pytest.approx(2.14, abs=0.005 + 3 * interval.upper_error)
    assert interval.seeds == (0, 1)


def test_too_few_toys_warn():
    with pytest.warns(hc.HepcountWarning, match="too few toys"):
        three_bins().feldman_cousins(0.99, toys=100)
