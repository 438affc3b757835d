from dataclasses import replace

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from numpy.testing import assert_allclose, assert_array_equal

import rse_grid as rg
from rse_grid.estimation.bank import Bank
from rse_grid.estimation.design import BankDesign


@pytest.fixture
def nested(random_mode):
    """No attack, one sensor, that sensor and an actuator, and another C."""
    clean = random_mode(np.random.default_rng(3), l=7, p=0, rank=0)
    sensor = np.eye(7)[:, :1]
    return [
        clean,
        replace(clean, G=None, H=sensor),
        replace(clean, G=clean.B[:, :1] @ [[0, 1]], H=sensor @ [[1, 0]]),
        replace(clean, C=clean.C[::-1], R=2 * clean.R),
    ]


@pytest.fixture
def story(nested, simulate):
    """A quiet stretch, a sensor attack, an actuator attack on top of it, and quiet again."""
    rng, truth = np.random.default_rng(4), np.repeat([0, 1, 2, 0], 200)
    u, d = rng.normal(size=(800, 2)), 5.0 * np.column_stack([truth >= 1, truth == 2])
    return u, simulate(nested[2], u, d, rng)[1], truth


def test_probabilities_follow_bayes_rule(random_mode, simulate):
    rng = np.random.default_rng(0)
    first = replace(random_mode(rng, m=0, p=0, rank=0), state_offset=None, output_offset=None)
    modes = [first, replace(first, A=0.9 * first.A), replace(first, R=1.2 * first.R)]
    _, y = simulate(first, np.zeros((40, 0)), np.zeros((40, 0)), rng)
    scores = np.zeros((40, 3))
    for index, mode in enumerate(modes):
        kalman = KalmanFilter(4, 5)
        kalman.F, kalman.H, kalman.Q, kalman.R = mode.A, mode.C, mode.Q, mode.R
        for k in range(1, 40):
            kalman.predict()
            kalman.update(y[k])
            scores[k:, index] += kalman.log_likelihood
    expected = np.exp(scores) / np.exp(scores).sum(axis=1, keepdims=True)
    found = rg.estimate(modes, None, y, P0=np.eye(4), probability_floor=1e-100)
    assert_allclose(found.probabilities, expected, rtol=1e-7)


@pytest.mark.parametrize("gains", ["steady", "time-varying"])
def test_the_smallest_attack_that_fits_wins(nested, story, gains):
    u, y, truth = story
    found = rg.estimate(nested, u, y, gains=gains)
    settled = np.arange(800) % 200 >= 20
    assert_array_equal(found.mode[settled], truth[settled])
    assert_allclose(found.probabilities.sum(axis=1), 1)
    assert found.probabilities.min() > 0.99e-6
    assert_allclose(found.d[220:390].mean(axis=0), [5, 0], atol=0.1)
    assert_allclose(found.d[420:590].mean(axis=0), [5, 5], atol=0.1)
    assert np.isfinite(found.innovations[[100, 300, 500]]).sum(axis=1).tolist() == [7, 6, 5]


def test_units_change_no_probability(nested, story):
    u, y, _ = story
    s, t = np.logspace(-4, 4, 7)[:, None], np.logspace(2, -2, 4)[:, None]
    rescaled = [
        rg.LinearMode(
            A=t * mode.A / t.T,
            B=t * mode.B,
            C=s * mode.C / t.T,
            D=s * mode.D,
            G=t * mode.G * 100,
            H=s * mode.H * 100,
            Q=t * mode.Q * t.T,
            R=s * mode.R * s.T,
            state_offset=t[:, 0] * mode.state_offset,
            output_offset=s[:, 0] * mode.output_offset,
        )
        for mode in nested
    ]
    expected = rg.estimate(nested, u, y).probabilities
    assert_allclose(rg.estimate(rescaled, u, y * s.T).probabilities, expected, rtol=1e-5)


@pytest.mark.parametrize("count", [3, 4], ids=["compressed outputs", "outputs of their own"])
def test_frames_one_at_a_time_and_in_blocks_agree(nested, story, count, monkeypatch):
    monkeypatch.setattr("rse_grid.estimation.estimate._BLOCK_VALUES", 1000)
    u, y, _ = story
    found = rg.estimate(nested[:count], u, y, gains="steady")
    bank = Bank(BankDesign(nested[:count]), np.zeros(4))
    steps = [bank.step(u[k - 1], y[k], u[k]) for k in range(len(y))]
    for name in ("x", "d", "probabilities", "innovations"):
        online = np.concatenate([getattr(step, name) for step in steps[1:]])
        assert_allclose(online, getattr(found, name)[-799:], atol=1e-9)


def test_a_channel_that_is_always_missing_is_one_that_does_not_exist(nested, story):
    u, y, _ = story
    short = [
        replace(m, C=m.C[:-1], D=m.D[:-1], H=m.H[:-1], R=m.R[:-1, :-1], output_offset=m.output_offset[:-1])
        for m in nested[2:3]
    ]
    expected = rg.estimate(short, u[:40], y[:40, :-1], P0=np.eye(4))
    bank = Bank(BankDesign(nested[2:3]), np.zeros(4), np.eye(4), steady=False)
    steps = [bank.step(u[k - 1], np.append(y[k, :-1], np.nan), u[k]) for k in range(40)]
    assert_allclose([step.x[0] for step in steps], expected.x, atol=1e-9)
    assert_allclose([step.d[0] for step in steps[1:]], expected.d, atol=1e-9)


@pytest.mark.parametrize("steady", [True, False])
def test_huge_attacks_during_lost_frames_leave_no_bias(nested, simulate, steady):
    rng, count = np.random.default_rng(5), 500
    u, d = rng.normal(size=(count, 2)), 1e4 * rng.normal(size=(count, 2))
    x, y = simulate(nested[2], u, d, rng)
    y[rng.random(y.shape) < 0.02] = np.nan
    y[rng.random(count) < 0.1] = y[200:230] = np.nan
    bank, squares, named = Bank(BankDesign(nested[:3]), np.zeros(4), steady=steady), [], []
    for k in range(count):
        step = bank.step(u[k - 1], y[k], u[k])
        if k > 5 and np.isfinite(y[k]).all():
            error = step.x[0] - x[k]
            squares.append(error @ np.linalg.solve(step.gains[0].P, error))
            named.append(step.mode[0])
    assert set(named) == {2}
    assert np.mean(squares) == pytest.approx(4, rel=0.2)


def test_an_absurd_outlier_leaves_the_probabilities_finite(nested, story):
    u, y, _ = story
    y[100] = 1e200
    assert_allclose(rg.estimate(nested, u, y, gains="steady").probabilities.sum(axis=1), 1)


def test_covariances_index_like_an_array(nested, story):
    found = rg.estimate(nested, *story[:2])
    whole = np.asarray(found.Pd)
    assert whole.shape == found.Pd.shape == (799, 2, 2)
    for key in (-1, np.s_[5:500:7], np.s_[:, 0, 0], np.s_[..., 1], [3, 500], np.s_[500, 1, 1], np.s_[0:0]):
        assert_array_equal(found.Pd[key], whole[key])
