"""One mode's filter.

filter_reference.json holds five systems with the estimates that ULISE.m, from D. Lawson's SISE toolbox,
gave for them in Octave.
"""

import doctest
import json
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from numpy.testing import assert_allclose

import rse_grid as rg

REFERENCE = json.loads((Path(__file__).parent / "filter_reference.json").read_text())
SHAPES = [
    {"p": 3, "rank": 2},
    {"p": 2, "rank": 0},
    {"p": 2, "rank": 2},
    {"p": 0, "rank": 0},
    {"m": 0, "l": 8, "p": 2, "rank": 1},
]


@pytest.mark.parametrize("case", REFERENCE, ids=lambda case: case["name"])
def test_matches_an_independent_implementation(case):
    mode = rg.LinearMode(**{key: case[key] for key in "ABCDGHQR"})
    found = rg.estimate([mode], case["u"], case["y"], x0=case["x0"], P0=case["P0"], gains="time-varying")
    assert_allclose(found.x, case["x_hat"], rtol=0, atol=1e-10)
    assert_allclose(found.d, case["d_hat"], rtol=0, atol=1e-10)
    assert_allclose(found.P[-1], case["P_last"], rtol=0, atol=1e-12)
    assert_allclose(found.Pd[-1], case["Pd_last"], rtol=0, atol=1e-12)


def test_without_unknown_inputs_it_is_the_kalman_filter(random_mode, simulate):
    rng = np.random.default_rng(0)
    mode = replace(random_mode(rng, p=0, rank=0), D=None, state_offset=None, output_offset=None)
    u = rng.normal(size=(60, 2))
    _, y = simulate(mode, u, np.zeros((60, 0)), rng)
    found = rg.estimate([mode], u, y, x0=np.ones(4), P0=np.eye(4))
    kalman = KalmanFilter(4, 5, 2)
    kalman.x, kalman.F, kalman.B, kalman.H = np.ones(4), mode.A, mode.B, mode.C
    kalman.Q, kalman.R = mode.Q, mode.R
    for k in range(1, 60):
        kalman.predict(u[k - 1])
        kalman.update(y[k])
        assert_allclose(found.x[k], kalman.x, atol=1e-10)
        assert_allclose(found.P[k], kalman.P, atol=1e-12)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("gains", ["steady", "time-varying"])
def test_errors_are_unbiased_with_the_stated_covariance_under_a_huge_attack(
    random_mode, simulate, shape, gains
):
    rng, count = np.random.default_rng(1), 8000
    mode = random_mode(rng, **shape)
    u, d = rng.normal(size=(count, mode.m)), 1e6 * (1 + rng.normal(size=(count, mode.p)))
    x, y = simulate(mode, u, d, rng)
    found = rg.estimate([mode], u, y, P0=np.eye(mode.n), gains=gains)
    for errors, covariance in ((found.x - x, found.P[-1]), (found.d - d[:-1], found.Pd[-1])):
        white = np.linalg.solve(np.linalg.cholesky(covariance), errors[50:].T)
        assert_allclose(white.mean(axis=1), 0, atol=0.08)
        assert_allclose(white @ white.T / white.shape[1], np.eye(len(white)), atol=0.08)

    nu = found.innovations[50:]
    assert nu.shape[1] == mode.l - mode.p
    for lag in range(4):
        expected = np.eye(nu.shape[1]) * (lag == 0)
        assert_allclose(nu[lag:].T @ nu[: len(nu) - lag] / len(nu), expected, atol=5 * np.sqrt(2 / count))


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_steady_and_time_varying_gains_converge(random_mode, simulate, shape):
    rng = np.random.default_rng(2)
    mode = random_mode(rng, **shape)
    u = rng.normal(size=(150, mode.m))
    _, y = simulate(mode, u, rng.normal(size=(150, mode.p)), rng)
    steady, varying = (
        rg.estimate([mode], u, y, x0=np.ones(4), P0=100 * np.eye(4), gains=gains)
        for gains in ("steady", "time-varying")
    )
    assert not np.allclose(steady.x[1], varying.x[1])
    for name in ("x", "d", "P", "Pd"):
        assert_allclose(getattr(steady, name)[-1], getattr(varying, name)[-1], atol=1e-9)


def test_as_many_unknown_inputs_as_outputs():
    mode = rg.LinearMode(
        A=[[1.5, 1], [0, 0.1]],
        G=[[1, 0], [0, 0]],
        C=np.eye(2),
        H=[[0, 0], [0, 1]],
        Q=np.zeros((2, 2)),
        R=1e-12 * np.eye(2),
    )
    found = rg.estimate([mode], None, [[0, 5], [3, 6], [4.5, 0]])
    assert_allclose(found.d, [[3, 5], [0, 6]], atol=1e-9)
    assert found.innovations.shape == (2, 0)


def test_a_constant_is_estimated_by_its_mean_and_has_no_steady_gains():
    mode, y = rg.LinearMode(A=[[1]], C=[[1]], Q=[[0]], R=[[1]]), np.random.default_rng(0).normal(size=(50, 1))
    found = rg.estimate([mode], None, y, x0=y[0], P0=[[1]])
    assert_allclose(found.x[-1], y.mean())
    with pytest.raises(rg.InputError, match="time-varying"):
        rg.estimate([mode], None, y, gains="steady")


def test_an_unstable_state_without_noise_has_the_stabilising_steady_gain():
    mode = rg.LinearMode(A=[[2]], C=[[1]], Q=[[0]], R=[[1]])
    assert_allclose(rg.estimate([mode], None, np.zeros((3, 1)), gains="steady").P[-1], [[0.75]])


@pytest.mark.parametrize("module", ["estimate", "mode"])
def test_the_examples_in_the_docstrings_run(module):
    outcome = doctest.testmod(import_module(f"rse_grid.estimation.{module}"))
    assert outcome.attempted and not outcome.failed
