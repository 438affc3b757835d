import numpy as np
import pytest

from rse_grid import LinearMode


@pytest.fixture
def simulate():
    """Return a function that runs a mode and gives its states and outputs."""

    def run(mode, u, d, rng, x0=None):
        w = rng.multivariate_normal(np.zeros(mode.n), mode.Q, len(u))
        v = rng.multivariate_normal(np.zeros(mode.l), mode.R, len(u))
        pushes = u @ mode.B.T + d @ mode.G.T + mode.state_offset + w
        x = np.zeros((len(u), mode.n))
        x[0] = 0 if x0 is None else x0
        for k in range(len(u) - 1):
            x[k + 1] = mode.A @ x[k] + pushes[k]
        return x, x @ mode.C.T + u @ mode.D.T + d @ mode.H.T + mode.output_offset + v

    return run


@pytest.fixture
def random_mode():
    """Return a function that draws a stable mode with feedthrough, offsets and correlated noise."""

    def draw(rng, *, n=4, m=2, l=5, p=3, rank=2):
        def covariance(size):
            root = rng.normal(size=(size, size))
            return 0.01 * (root @ root.T / max(size, 1) + np.eye(size))

        A = rng.normal(size=(n, n))
        return LinearMode(
            A=0.9 * A / np.abs(np.linalg.eigvals(A)).max(),
            B=rng.normal(size=(n, m)),
            C=rng.normal(size=(l, n)),
            D=rng.normal(size=(l, m)),
            G=rng.normal(size=(n, p)),
            H=rng.normal(size=(l, rank)) @ rng.normal(size=(rank, p)),
            Q=covariance(n),
            R=covariance(l),
            state_offset=rng.normal(size=n),
            output_offset=rng.normal(size=l),
        )

    return draw
