import pickle

import numpy as np
import pytest

import hac
from tests.fitting.fleets import COLUMNS, THRESHOLD, TRUTH, fleet

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def fitted(law):
    def loads(unit, count):
        return np.full(count, [0.7, 1, 1.4][unit % 3])

    data = fleet(law, np.random.default_rng(0), units=24, loads=loads, load_effect=2)[0]
    return hac.fit(data, **COLUMNS, threshold=THRESHOLD, law=law, load="load", time_unit="h")


@pytest.fixture(scope="module")
def law():
    return fitted("power")


def test_the_file_holds_the_whole_law(law, tmp_path):
    law.save(tmp_path / "law.toml")
    again = hac.FittedLaw.load(tmp_path / "law.toml")
    assert (again.form, again.columns, again.drift, repr(again)) == (
        law.form,
        law.columns,
        law.drift,
        repr(law),
    )
    np.testing.assert_array_equal(again.draws, law.draws)
    law.as_model()
    assert pickle.loads(pickle.dumps(law)).parameters == law.parameters  # as a study's workers get it


def test_only_a_fitted_law_is_overwritten(law, tmp_path):
    law.save(tmp_path / "law.toml")
    law.save(tmp_path / "law.toml")
    (tmp_path / "mine.toml").write_text("a = 1")
    with pytest.raises(hac.InputError, match="left alone"):
        law.save(tmp_path / "mine.toml")
    assert (tmp_path / "mine.toml").read_text() == "a = 1"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 2", "format = 3", "format = 3"),
        ('kind = "fitted-law"', "", "not a fitted law"),
        ('\nlaw = "power"', '\nlaw = "linear"', "must be those of the law"),
        ('\nlaw = "power"', '\nlaw = "cubic"', "unknown law"),
        ("\nrate = ", "\nrate = -", "parameters.rate must be above zero"),
        ("threshold = 10.0", "threshold = nan", "form.threshold"),
        ("threshold = 10.0", "threshold = 10.0\nlevel = 3", "form.level"),
        ("deviations = [", "deviations = [[1],", "9 numbers"),
    ],
)
def test_a_wrong_edit_is_named(law, tmp_path, old, new, message):
    path = tmp_path / "law.toml"
    law.save(path)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(hac.InputError, match=message):
        hac.FittedLaw.load(path)


@pytest.mark.parametrize("name", TRUTH)
def test_as_a_plant_it_lives_as_long_as_predicted(name):
    law = fitted(name)
    scenario = hac.Scenario(
        duration=400,
        dt=0.5,
        plant=hac.Plant(model=law),
        controller={"kind": "none", "reference": 1.2},
        estimator=hac.EKF(),
        predictor=hac.Predictor(samples=4000, every=400),
    )
    by_plant = hac.run(scenario).predictions[0]
    new = {"unit": [0], "t": [0], "x": [1.0], "load": [1.2]}
    expected = list(hac.predict(law, new)[0].rul.values())
    assert [by_plant.quantile(level) for level in (0.05, 0.5, 0.95)] == pytest.approx(expected, rel=0.1)


def test_a_planner_stretches_its_life(law, tmp_path):
    law.save(tmp_path / "law.toml")
    (tmp_path / "plan.toml").write_text(
        """format = 1
        duration = 400
        dt = 1
        plant = { model = "law.toml" }
        controller = { kind = "none", reference = 1.4 }
        estimator = { kind = "ekf" }
        predictor = { every = 400 }
        planner = { kind = "offset", target_life = "5 d", risk = 0.01, every = 12 }
        """
    )
    assert hac.run(hac.load(tmp_path / "plan.toml", {"planner.kind": "none"})).end_of_life < 80
    assert 120 <= hac.run(hac.load(tmp_path / "plan.toml")).end_of_life < 135
