import numpy as np
import pytest
from scipy.stats import norm

import hac


def risk_by_quadrature(flows, days=360):
    """One pump fails at some time, and then one of the other two, which have gone on at the rated flow."""
    flows, times = (
        np.array([*flows, 2 - sum(flows)])[:, None, None],
        (np.arange(200) + 0.5) * days / 365.25 / 200,
    )
    scores = norm.ppf((np.arange(400) + 0.5) / 400)[:, None]
    erosion, end = np.array([1.3, 1.3, 0.325])[:, None, None] * np.exp(0.7 * scores), days / 365.25
    wear = erosion * flows**3 * times
    before = 0.04 * np.expm1(2 * wear) / (2 * erosion * flows)
    after = 0.04 * np.exp(2 * wear) * np.expm1(2 * erosion * (end - times)) / (2 * erosion)
    fails = (0.04 * flows**2 * np.exp(2 * wear - before)).mean(axis=1)
    so_far, to_the_end = np.exp(-before).mean(axis=1), np.exp(-before - after).mean(axis=1)
    others = so_far.prod(axis=0) / so_far - to_the_end.prod(axis=0) / to_the_end
    return (fails * others).sum() * end / 200


@pytest.mark.parametrize("flows", [(2 / 3, 2 / 3), (1.0, 0.9)])
def test_the_risk_of_losing_two_pumps_agrees_with_its_integral(flows):
    split = {"plant.inputs": {"flow_a": flows[0], "flow_b": flows[1]}, "planner.kind": "none"}
    scenario = hac.load("pump-station", split | {"predictor.samples": 20_000, "predictor.horizon": "361 d"})
    prediction = hac.Simulation(hac.load(scenario, {"predictor.start": "1 d"})).predict()
    risk = risk_by_quadrature(flows)
    assert prediction.probability_before(360 * 24) == pytest.approx(risk, abs=3.5 * np.sqrt(risk / 20_000))
