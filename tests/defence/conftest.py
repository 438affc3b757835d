import pytest

import rse_grid as rg


def run_campaign(*attacks, case="ieee39", model=None, duration_s=1.0, strategy="mm-reject", seed=0, **tables):
    network = {"case": case, "model": model} if model else {"case": case}
    campaign = {"duration_s": duration_s, "network": network, "attack": list(attacks), **tables}
    return rg.run(campaign, strategy=strategy, seed=seed)


@pytest.fixture
def run():
    return run_campaign


@pytest.fixture(params=["per-bus", "machines"])
def model(request):
    return request.param
