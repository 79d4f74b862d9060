import io
import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest

import hac
from tests.monitoring.logs import PLANNED, inspections, learning
from tests.support import Wiener, wiener

pytestmark = pytest.mark.filterwarnings("ignore:.*passed over")
SAMPLES = Path(__file__).parent.parent / "formats" / "1"
REPAIR = {"at": 11, "set": {"estimator.wear": {"normal": [0.1, 0.05]}, "estimator.limit": 1.1}}
LOG = inspections(np.arange(0.0, 60.0, 1.5))
FILTERS = {
    "ekf": {"kind": "ekf"},
    "ukf": {"kind": "ukf"},
    "pf": {"kind": "pf", "particles": 64},
    "variance-control": {"kind": "ekf", "variance_control": True},
}


@pytest.fixture
def state(tmp_path):
    return tmp_path / "monitor.state"


def read(scenario, log, state=None):
    return hac.Monitor(scenario, state=state).read(log)


@pytest.mark.parametrize("name", FILTERS)
def test_a_filter_carries_on_exactly(name, state):
    estimator = FILTERS[name] | {"learn": ["rate"]}
    scenario = learning(estimator=estimator, events=[REPAIR], planner=PLANNED | {"rate": 0.004})
    read(scenario, LOG[:23], state)
    assert read(scenario, LOG, state).summary() == read(scenario, LOG).summary()


def test_a_stop_between_two_rows_of_one_time_loses_neither(state):
    log = {"time": [0, 0, 5, 5, 9], "load": [1, None, 2, None, 1], "wear": [None, 0, None, 0.04, 0.1]}
    read(wiener(), {name: values[:3] for name, values in log.items()}, state)
    assert read(wiener(), log, state).summary() == read(wiener(), log).summary()


@pytest.mark.parametrize("rest", [slice(0, None), slice(10, None), slice(22, None), slice(23, None)])
def test_a_grown_log_a_window_of_it_and_its_new_rows_give_the_same(rest, state):
    read(learning(), LOG[:23], state)
    found, whole = read(learning(), LOG[rest], state), read(learning(), LOG)
    assert found.summary() == whole.summary()
    assert found.to_pandas().equals(whole.to_pandas())
    with pytest.warns(UserWarning, match="no row after 58.5 s"):
        assert read(learning(), LOG, state).summary() == whole.summary()


def test_dates_keep_their_origin(state):
    dated = LOG.assign(time=np.datetime64("2026-01-01") + (1000 * LOG["time"]).to_numpy("timedelta64[ms]"))
    read(wiener(), dated[:23], state)
    assert read(wiener(), dated[23:], state).summary() == read(wiener(), LOG).summary()
    with pytest.raises(hac.InputError, match="another origin"):
        hac.Monitor(wiener(), state=state, origin="2025-01-01")


def test_excels_serial_dates_are_dates_if_the_origin_is_one():
    log = inspections([0.0, 84.375, 168.75])  # exact as fractions of a day
    found = hac.Monitor(wiener(), origin="2024-01-31").read(log.assign(time=45322 + log["time"] / 86400))
    assert found.time == pytest.approx(168.75, abs=1e-3)


def test_the_order_of_dates_is_kept(state):
    dates = [f"01/02/2026 00:00:{second:04.1f}" for second in LOG["time"]]
    dated = LOG.assign(time=dates)
    hac.Monitor(wiener(), state=state, date_order="dmy", origin="2026-02-01").read(dated[:23])
    assert read(wiener(), dated[23:], state).summary() == read(wiener(), LOG).summary()
    with pytest.raises(hac.InputError, match="order dmy"):
        hac.Monitor(wiener(), state=state, date_order="mdy")


def test_the_rows_before_a_bad_one_are_saved(state):
    with pytest.raises(hac.InputError, match="row 7"):
        read(wiener(), io.StringIO(LOG.iloc[[0, 1, 2, 3, 5, 4]].to_csv(index=False)), state)
    assert hac.Monitor(wiener(), state=state).time == LOG["time"][5]


def test_an_interruption_leaves_the_last_whole_state(state):
    def interrupt(advice):
        raise KeyboardInterrupt

    monitor = hac.Monitor(learning(), state=state)
    monitor.read(LOG[:5])
    with pytest.raises(KeyboardInterrupt):
        monitor.read(LOG, on_advice=interrupt)
    with pytest.raises(hac.InputError, match="in the middle"):
        monitor.save()
    assert read(learning(), LOG, state).summary() == read(learning(), LOG).summary()


@pytest.mark.parametrize("start", [0, 10])
def test_the_log_of_another_unit_is_refused(start, state):
    read(wiener(), LOG[:23], state)
    with pytest.raises(hac.InputError, match="another unit"):
        read(wiener(), inspections(LOG["time"], seed=1)[start:], state)


class Edited(Wiener):
    def rates(self):
        return {"wear": self.rate * self.load**2 + self.shock}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"planner__risk": 0.1}, "planner.risk was the default, and is now 0.1"),
        ({"plant__parameters__limit": 2}, "value of limit was 1.0, and is now 2.0"),
        ({"estimator__kind": "ukf"}, "estimator.kind"),
        ({"seed": 1}, "seed"),
        ({"plant__model": Edited}, "equations differ"),
        ({"events": [REPAIR]}, "events so far"),
    ],
)
def test_another_scenario_is_refused(changes, words, state):
    read(learning(), LOG[:23], state)
    with pytest.raises(hac.InputError, match=words):
        hac.Monitor(learning(**changes), state=state)


def test_a_title_a_default_written_out_and_an_event_to_come_may_be_added(state):
    read(learning(), LOG[:23], state)
    later = learning(
        title="Pump 7", planner__risk=0.05, events=[{"at": 40, "set": {"planner.target_life": 150}}]
    )
    assert read(later, LOG, state).summary() == read(later, LOG).summary()


def test_damage_is_refused_or_harmless_and_the_file_is_left_alone(state):
    expected, rng = read(wiener(), LOG, state).summary(), np.random.default_rng(0)
    whole, refused = state.read_bytes(), 0
    places = [*rng.integers(0, len(whole), 8), *rng.integers(len(whole) - 1200, len(whole), 25), 200]
    flipped = [whole[:i] + bytes([whole[i] ^ 0x14]) + whole[i + 1 :] for i in places]
    for content in (b"", b"time,wear\n0,0\n", whole[: len(whole) // 2], *flipped):
        state.write_bytes(content)
        try:
            assert hac.Monitor(wiener(), state=state).result().summary() == expected
        except hac.InputError as error:
            assert "damaged" in str(error)
            refused += 1
        assert state.read_bytes() == content
    assert refused >= 12


def test_a_later_format_is_refused(state):
    with zipfile.ZipFile(state, "w") as archive:
        archive.writestr("state.json", json.dumps({"format": 2, "kind": "hac monitor state"}))
    with pytest.raises(hac.InputError, match="format = 2"):
        hac.Monitor(wiener(), state=state)


@pytest.mark.parametrize("kind", ["ekf", "ukf", "pf"])
def test_a_state_of_format_1_still_loads(kind, state):
    """The samples hold LOG[:23]. If this fails, add a conversion: do not make the samples anew."""
    scenario = learning(estimator=FILTERS[kind], events=[REPAIR])
    shutil.copy(SAMPLES / f"{kind}.state", state)
    found, whole = read(scenario, LOG[23:], state), read(scenario, LOG)
    assert found.rows == len(LOG)
    for name, estimate in whole.estimate.items():
        assert found.estimate[name]["mean"] == pytest.approx(estimate["mean"], abs=0.3 * estimate["std"])
