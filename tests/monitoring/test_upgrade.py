"""States of a release whose Kalman filters were all plain, opened by filters that now take another form."""

import numpy as np
import pytest

import hac
from hac.estimators import kalman
from hac.monitoring import state as state_file
from tests.estimators.unseen import Compounding, Knocked, scenario

LOG = {"time": np.arange(21.0), "load": np.ones(21), "flow": np.ones(21)}


@pytest.mark.parametrize(("model", "kind"), [(Knocked, "ekf"), (Compounding, "ukf")])
def test_a_plain_estimate_is_taken_over_whole_and_doubted_for_good(model, kind, tmp_path, monkeypatch):
    plant, state = scenario(model, 1, kind, predictor={"start": 200, "samples": 1000}), tmp_path / "state"
    with monkeypatch.context() as patch:
        patch.setattr(kalman, "rough_groups", lambda *_: None)
        patch.setattr(kalman, "MOST_SPLIT", 0)
        earlier = hac.Monitor(plant, state=state)
        life = earlier.read(LOG).prediction.end_of_life
    header, arrays = state_file.read_state(state)
    assert header.pop("plain_past") is False
    del arrays["observer.past"], arrays["observer.noted"]
    state_file.write_state(state, header, arrays)
    for _ in range(2):
        monitor = hac.Monitor(plant, state=state)
        assert monitor.estimate == earlier.estimate
        assert "earlier release" in monitor.warnings[0]
        np.testing.assert_allclose(monitor.predict().end_of_life, life)
        monitor.save()
