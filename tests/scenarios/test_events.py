import pytest

from hac.scenarios.events import ignored_settings
from hac.scenarios.setup import Setup
from tests.support import brake


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"events": [{"at": "13 h", "set": {"plant.drag": 1}}]}, "events.0 never happens: it is due at 13 h"),
        ({"events": [{"at": {"uniform": ["13 h", "14 h"]}, "set": {"plant.drag": 1}}]}, "never happens"),
        ({"events": [{"at": {"uniform": ["11 h", "14 h"]}, "set": {"plant.drag": 1}}]}, None),
        ({"events": [{"at": "12 h", "set": {"plant.drag": 1}}]}, None),
        ({"plant__inputs__torque": 3}, "plant.inputs.torque does not hold"),
    ],
)
def test_a_setting_without_effect_is_named(changes, words):
    assert [words in warning for warning in ignored_settings(Setup(brake(**changes)))] == [True] * bool(words)
