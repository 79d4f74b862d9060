import contextlib
import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st

import hac
from hac.scenarios import built_in
from hac.scenarios.loading import dumps

PLANT = """import hac
class Leak(hac.Model):
    level = hac.State(10.0)
    def rates(self): return {{"level": -{}}}
    def failures(self): return {{"empty": self.level <= 0.1}}
"""


def loaded(tmp_path, text, encoding="utf-8"):
    (tmp_path / "s.toml").write_bytes(text.encode(encoding))
    return hac.load(tmp_path / "s.toml")


@pytest.mark.parametrize("name", built_in())
def test_each_built_in_scenario_survives_being_written_out(name, tmp_path):
    text = dumps(hac.load(name))
    assert dumps(loaded(tmp_path, text)) == text


def test_tables_merge_arrays_replace_and_a_new_kind_starts_afresh(tmp_path):
    scenario = loaded(
        tmp_path,
        'format = 1\nbase = "friction-drive"\nevents = []\n[plant.initial]\nm = { uniform = [1e-6, 2e-6] }\n'
        '[planner]\nkind = "iterative"\ntarget_life = "8 h"\n',
    )
    assert scenario.plant.initial == {"alpha": 10.0, "m": hac.Uniform(1e-6, 2e-6)}
    assert scenario.events == ()
    assert scenario.planner == hac.IterativePlanner(target_life="8 h")


def test_changes_by_key():
    changes = {
        "planner.kind": "iterative",
        "events.0.set.plant.m": {"uniform": [1e-6, 3e-6]},
        "planner.low": None,
    }
    scenario = hac.load(hac.load("friction-drive"), changes)
    assert scenario.planner == hac.IterativePlanner(target_life="9 h", risk=0.05, every="5 min")
    assert scenario.events[0].set == {"plant.m": {"uniform": [1e-6, 3e-6]}}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_files_from_windows_editors(tmp_path, encoding):
    text = built_in()["friction-drive"].read_text(encoding="utf-8").replace("\n", "\r\n")
    assert loaded(tmp_path, text, encoding) == hac.load("friction-drive")


def test_a_plant_file_is_found_beside_its_scenario_and_never_stale(tmp_path):
    for rate in (1, 2):
        (tmp_path / "leak.py").write_text(PLANT.format(rate))
        scenario = loaded(tmp_path, 'format = 1\nduration = 20\ndt = 0.5\n[plant]\nmodel = "leak.py:Leak"\n')
        assert hac.run(scenario).end_of_life == 10 / rate


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"planner.rsik": 0.1}, "planner: unknown key 'rsik'. Did you mean 'risk'"),
        ({"planer.risk": 0.1}, "Did you mean 'planner'"),
        ({"planner.risk": 1.5}, "planner.risk: should be less than 1"),
        ({"planner.risk": 0.01, "predictor.samples": 100}, "predictor.samples of at least 299"),
        ({"planner.target_life": None}, "target_life is required"),
        ({"estimator.process_variance.w1": -1}, "process_variance.w1: a variance cannot be negative"),
        ({"plant.noise.eta1": -1}, "cannot be negative"),
        ({"plant.parameters.alpha_mn": 1}, "Did you mean 'alpha_min'"),
        ({"plant.initial.alpha": -1}, "below its lower limit"),
        ({"plant.model": "missing.py:Plant"}, "cannot read"),
        ({"estimator.kind": "none"}, "needs an estimator"),
        ({"estimator.kind": "efk"}, "unknown kind 'efk'"),
        ({"estimator.every": 0.015}, "whole multiple of dt"),
        ({"controller.reference": [1, 2]}, "needs 1 value"),
        ({"duration": "12 parsecs"}, "duration: unknown unit"),
        ({"dt": 0}, "dt: must be longer than zero"),
        ({"dt": 1e-12}, "steps"),
        ({"dt": float("nan")}, "not a finite number"),
        ({"predictor.samples": 10**9}, "predictor.samples"),
        ({"predictor.every": 0.01}, "more than 100,000 times"),
        ({"events.0.set": {"plant.mm": 1}}, "events.0.set.plant.mm"),
        ({"events.3.at": 1}, "position"),
        ({"events.0.set": {"controller.reference": {"uniform": 15}}}, "two numbers"),
        ({"events.0.set": 5, "events.0.set.plant.m": 1}, "must be a table"),
        ({"plant.process_noise": 1e200}, "process_noise"),
        ({"seed": -1}, "seed"),
    ],
)
def test_a_wrong_setting_is_named(changes, words):
    with pytest.raises(hac.InputError, match=words):
        hac.load("friction-drive", changes)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("format = 2", "format = 2"),
        ('base = "s.toml"', "its own base"),
        ("dt = 0,01", "line 1.*point"),
        ("base = “friction-drive”", "straight quotes"),
        ("", "duration: this key is required"),
        ("#" * 5_000_001, "too large"),
    ],
    ids=range(6),
)
def test_a_wrong_file_is_explained(tmp_path, text, words):
    with pytest.raises(hac.InputError, match=words):
        loaded(tmp_path, text)


def keys(table, prefix=""):
    for key, value in table.items() if isinstance(table, dict) else enumerate(table):
        yield f"{prefix}{key}"
        if isinstance(value, dict | list):
            yield from keys(value, f"{prefix}{key}.")


WORDS = st.sampled_from(
    ["kind", "none", "uniform", "normal", "m", "1 h", "-1 s", "plant", "model", "a.py:B", "a.toml"]
)
VALUES = st.recursive(
    st.floats() | st.integers() | st.booleans() | st.text(max_size=5) | WORDS | st.dates(),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(WORDS | st.text(max_size=3), inner, max_size=2)
    ),
    max_leaves=4,
)


@given(st.data())
def test_any_change_gives_a_scenario_or_a_clear_error(data):
    known = list(keys(tomllib.loads(dumps(hac.load("friction-drive")))))
    key = data.draw(st.sampled_from(known)) + data.draw(st.just("") | WORDS.map(".{}".format))
    with contextlib.suppress(hac.InputError):
        assert "format = 1" in dumps(hac.load("friction-drive", {key: data.draw(VALUES)}))


@given(st.integers(0, 1400), st.integers(0, 12), st.binary(max_size=6))
def test_any_damage_to_a_file_gives_a_scenario_or_a_clear_error(tmp_path_factory, place, cut, inserted):
    path, content = tmp_path_factory.getbasetemp() / "damaged.toml", built_in()["friction-drive"].read_bytes()
    path.write_bytes(content[:place] + inserted + content[place + cut :])
    with contextlib.suppress(hac.InputError):
        assert isinstance(hac.load(path), hac.Scenario)


def test_each_plant_file_gets_its_own_and_current_helper(tmp_path):
    for folder, rate in (("a", 1), ("b", 2), ("a", 4)):
        (tmp_path / folder).mkdir(exist_ok=True)
        (tmp_path / folder / "leak_rate.py").write_text(f"RATE = {rate}")
        (tmp_path / folder / "leak.py").write_text("import leak_rate\n" + PLANT.format("leak_rate.RATE"))
        scenario = hac.Scenario(duration=20, dt=0.5, plant={"model": f"{tmp_path / folder}/leak.py:Leak"})
        assert hac.run(scenario).end_of_life == 10 / rate


def test_limits_on_bases_and_on_the_key_of_a_change(tmp_path):
    for i in range(32):
        (tmp_path / f"{i}.toml").write_text(f'base = "{i - 1}.toml"' if i else 'base = "friction-drive"')
    assert hac.load(tmp_path / "30.toml").dt == hac.load("friction-drive").dt
    with pytest.raises(hac.InputError, match="chain of bases"):
        hac.load(tmp_path / "31.toml")
    with pytest.raises(hac.InputError, match="limit is 32 levels"):
        hac.load("friction-drive", {"plant." * 3000 + "a": 1})
