"""A log that is still being written, and a state that cannot always be saved."""

import io
import threading

import numpy as np
import pytest

import hac
from hac.monitoring import resume
from hac.monitoring import state as state_file
from tests.monitoring.logs import inspections, learning
from tests.support import wiener

pytestmark = pytest.mark.filterwarnings("ignore:.*(passed over|no line end|no row after)")
LOG = inspections(np.arange(0.0, 60.0, 1.5))


@pytest.fixture
def state(tmp_path):
    return tmp_path / "monitor.state"


def read(log, state=None, scenario=None):
    return hac.Monitor(scenario or wiener(), state=state).read(log).summary()


def lines(log=LOG, **options):
    return log.to_csv(index=False, lineterminator="\n", **options).splitlines(keepends=True)


@pytest.mark.parametrize(
    ("order", "options"),
    [
        (["time", "load", "wear"], {"float_format": "%.3f"}),
        (["time", "wear", "load"], {"float_format": "%.2e"}),
        (["wear", "load", "time"], {"float_format": "%.4g", "sep": ";", "decimal": ","}),
    ],
)
def test_a_line_cut_anywhere_leaves_no_trace(order, options, state, tmp_path):
    text, log = lines(LOG[order], **options), tmp_path / "log.csv"
    polling = hac.Monitor(wiener())
    for length in range(1, len(text[24])):
        log.write_text("".join(text[:24]) + text[24][:length])
        with pytest.warns(UserWarning, match="no line end"):
            assert read(log, state) == polling.read(log).summary()
    log.write_text("".join(text))
    assert read(log, state) == polling.read(log).summary() == read(log)


@pytest.mark.parametrize("lost", [3, 10, 19, 25])
def test_a_line_that_is_plainly_cut_is_not_used(lost):
    text = lines()
    with pytest.warns(UserWarning, match="half written"):
        assert read(io.StringIO("".join(text)[: -1 - lost])) == read(LOG[:-1])


def test_a_finished_log_without_a_last_line_end_loses_no_row(state):
    text, scenario = lines(float_format="%.4f"), learning()
    whole = read(io.StringIO("".join(text)), None, scenario)
    for part in (text[1:15], text[15:16], text[16:]):  # a plan is due at the row that stands alone
        found = read(io.StringIO("".join([text[0], *part]).rstrip()), state, scenario)
    assert found == whole == hac.Monitor(scenario, state=state).result().summary()


def test_newest_first_without_a_last_line_end(tmp_path):
    (tmp_path / "log.csv").write_text("".join(lines(LOG[::-1].round(3), float_format="%.3f")).rstrip())
    with pytest.warns(UserWarning, match="sorted"):
        assert read(tmp_path / "log.csv") == read(LOG.round(3))


def test_a_state_that_has_had_half_a_number_goes_on_with_a_warning(state):
    cut = LOG[:23].copy()
    cut.loc[22, "wear"] = float(str(cut.loc[22, "wear"])[:3])
    read(cut, state)
    with pytest.warns(UserWarning, match="only half written"):
        assert hac.Monitor(wiener(), state=state).read(LOG).time == 58.5


@pytest.mark.parametrize("row", [0, 7])
def test_after_a_restart_a_log_that_differs_in_one_earlier_row_is_refused(row, state):
    read(LOG[:23], state)
    other = LOG.copy()
    other.loc[row, "wear"] += 0.01
    for log in (other, other[:10]):
        with pytest.raises(hac.InputError, match=f"row {row + 1}: .* another unit"):
            read(log, state)


def test_a_state_without_its_first_row_still_knows_its_own_log(state):
    read(LOG[:23], state)
    header, arrays = state_file.read_state(state)
    assert arrays.pop("log.first_row")[0] == 0
    state_file.write_state(state, header, arrays)
    with pytest.raises(hac.InputError, match="another unit"):
        read(inspections(LOG["time"], seed=1)[:10], state)
    assert read(LOG, state) == read(LOG)


def test_refused_saves_do_not_end_a_live_monitor(state, monkeypatch):
    """Windows refuses to replace a file that a backup or a virus scanner has open."""
    text, refusals, saved, write = lines(), [], threading.Event(), state_file.write_atomic

    def write_when_free(path, content):
        if len(refusals) < 3:
            refusals.append(path)
            raise PermissionError(13, "Access is denied", str(path))
        write(path, content)
        saved.set()

    def arriving():
        yield "".join(text[:20])
        assert saved.wait(60)
        yield "".join(text[20:])

    class Pipe:
        def read(self, size, pieces=arriving()):  # noqa: B008
            return next(pieces, "")

    monkeypatch.setattr(resume, "_PAUSE", 0.01)
    monkeypatch.setattr(state_file, "write_atomic", write_when_free)
    with pytest.warns(UserWarning, match="could not be saved") as caught:
        assert read(Pipe(), state) == read(LOG)
    assert len(caught) == 1
    assert hac.Monitor(wiener(), state=state).result().summary() == read(LOG)
