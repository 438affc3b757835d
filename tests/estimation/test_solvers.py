import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, signal

from rse_grid import InputError
from rse_grid.estimation.discrete import van_loan, zero_order_hold
from rse_grid.estimation.riccati import _lower_product, solve_riccati


@pytest.mark.parametrize("seed", range(5))
def test_doubling_agrees_with_scipy_where_A_and_Q_are_singular(seed):
    rng = np.random.default_rng(seed)
    A, C, noise = (
        rng.normal(size=(8, 7)) @ rng.normal(size=(7, 8)) / 6,
        rng.normal(size=(3, 8)),
        rng.normal(size=(8, 2)),
    )
    expected = linalg.solve_discrete_are(A.T, C.T, noise @ noise.T, np.eye(3))
    assert_allclose(solve_riccati(A, C.T @ C, noise @ noise.T), expected, atol=1e-8 * expected.max())


def test_a_slow_random_walk_has_its_closed_form():
    q = 1e-12
    assert_allclose(solve_riccati(np.eye(1), np.eye(1), q * np.eye(1)), q / 2 + np.sqrt(q + q * q / 4))


@pytest.mark.parametrize("pole", [1.0, 1.5])
def test_an_unobserved_mode_that_does_not_decay_is_refused(pole):
    with pytest.raises(InputError, match="no steady solution"):
        solve_riccati(np.diag([0.5, pole]), np.diag([1.0, 0]), np.eye(2))


def test_a_symmetric_product_from_its_lower_blocks():
    M = np.random.default_rng(0).normal(size=(11, 11))
    assert_allclose(_lower_product(M, M, block=4), M @ M.T, atol=1e-12)


def test_zero_order_hold_agrees_with_scipy():
    rng = np.random.default_rng(0)
    A, B = rng.normal(size=(4, 4)), rng.normal(size=(4, 2))
    expected = signal.cont2discrete((A, B, np.eye(4), np.zeros((4, 2))), 0.3)
    assert_allclose(np.hstack(zero_order_hold(A, B, 0.3)), np.hstack(expected[:2]))


def test_van_loan_on_a_double_integrator():
    found = van_loan(np.array([[0.0, 1], [0, 0]]), np.diag([0, 3.0]), 5.0)
    assert_allclose(found, 3 * np.array([[125 / 3, 25 / 2], [25 / 2, 5]]))


def test_van_loan_on_a_stiff_system():
    A = np.array([[-1e5, 1e5], [0, -1.0]])
    steady, step = linalg.solve_continuous_lyapunov(A, -np.eye(2)), linalg.expm(A * 0.1)
    assert_allclose(van_loan(A, np.eye(2), 0.1), steady - step @ steady @ step.T, rtol=1e-8)
