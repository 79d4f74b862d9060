"""The exported FMUs under FMPy, against hac's own runs."""

import gc
import subprocess
import zipfile
from pathlib import Path

import numpy as np
import pytest

import hac
from hac.adapters.fmu import read_unit
from hac.adapters.fmu_instance import Instance
from tests.exporting.building import STRICT, cosimulated, discrepancy, instance, needs_cc
from tests.exporting.test_c import QUIET, TROUBLES, named
from tests.support import changed, wiener

fmpy = pytest.importorskip("fmpy", reason="FMPy is not installed")
pytestmark = needs_cc


@pytest.fixture(autouse=True)
def unoptimised(monkeypatch):
    monkeypatch.setattr("hac.exporting.fmu._OPTIMISE", "-O0")


@pytest.fixture(scope="module")
def drive():
    return changed("friction-drive", duration=50, events=TROUBLES, supervisor__block=2, **QUIET)


def test_the_controller_against_the_plant_repeats_a_run(drive, tmp_path):
    result = hac.run(drive)
    errors = discrepancy(cosimulated(drive, tmp_path), result)
    assert result.restarts and {"torque", "alpha", "alpha_hat", "m_low"} <= set(errors.index)
    assert errors.max() < 1e-9
    headers = Path(fmpy.__file__).parent / "c-code"
    for unit in ("hac", "hac_plant"):  # the functions are those that the standard's header declares
        source = tmp_path / unit / "sources/fmu.c"
        subprocess.run(
            ["cc", *STRICT, "-fsyntax-only", "-include", headers / "fmi2Functions.h", source], check=True
        )


def test_the_plant_can_be_set_rolled_back_and_taken_in_again(tmp_path, capfd):
    (file,) = hac.export(wiener(), tmp_path / "worn.fmu", to="fmu", plant=True)
    assert file == tmp_path / "worn.fmu"

    def wear(**start):
        return fmpy.simulate_fmu(file, start_values=start, output=["state.wear", "failure"], stop_time=20)

    usual = wear()
    assert (wear(noise_stream=1)["state.wear"] != usual["state.wear"])[1:].all()
    late = wear(**{"state.wear": 0.95})
    assert (
        late["failure"][[0, -1]].tolist() == [0, 1] and np.ptp(late["state.wear"][late["failure"] > 0]) == 0
    )

    unit, references, _ = instance(file, tmp_path)
    unit.exitInitializationMode()
    saved, ends = unit.getFMUstate(), []
    for steps in (1, 7):  # the master's steps need not be the plant's
        unit.setFMUstate(saved)
        for k in range(steps):
            unit.doStep(k * 20 / steps, 20 / steps)
        ends += unit.getReal([references["state.wear"]])
    assert ends == [usual["state.wear"][-1]] * 2
    for wrong, cause in (
        (lambda: unit.setReal([references["state.wear"]], [0.0]), "state.wear cannot be set now"),
        (lambda: unit.setReal([references["load"]], [np.nan]), "load must be a number"),
        (lambda: unit.getReal([9999]), "no variable"),
        (lambda: unit.doStep(0.0, 1.0), "where the last one ended"),
    ):
        with pytest.raises(Exception, match="status 3"):
            wrong()
        assert cause in capfd.readouterr().out


def test_each_fmus_complaint_reaches_the_one_who_runs_it(tmp_path, capfd):
    (file,) = hac.export(wiener(), tmp_path / "worn.fmu", to="fmu", plant=True)
    first, last = (Instance(read_unit(file), False, {}) for _ in range(2))
    del last
    gc.collect()
    with pytest.raises(hac.InputError, match="load must be a number"):
        first.set({"load": np.nan})
    with pytest.raises(Exception, match="status 3"):
        instance(file, tmp_path)[0].getReal([9999])
    assert "no variable" in capfd.readouterr().out


def test_a_maintained_plant_is_exported_as_one_life(tmp_path):
    with pytest.warns(UserWarning, match="maintenance is left out"):
        (file,) = hac.export(
            wiener(maintenance={"kind": "failure", "corrective": {"cost": 1}}), tmp_path, to="fmu", plant=True
        )
    assert fmpy.simulate_fmu(file, output=["failure"], stop_time=300)["failure"][[0, -1]].tolist() == [0, 1]


def test_users_names_stay_text(tmp_path):
    found = cosimulated(named(), tmp_path)
    assert discrepancy(found, hac.run(named())).max() < 1e-9 and "φ_hat" in found


def test_with_no_compiler_it_has_its_sources(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("CC", raising=False)
    with pytest.warns(UserWarning, match="only its sources"):
        (file,) = hac.export(wiener(), tmp_path, to="fmu", name="belt")
    with zipfile.ZipFile(file) as packed:
        assert packed.namelist() == [
            "modelDescription.xml",
            "sources/belt.h",
            "sources/belt.c",
            "sources/fmu.c",
        ]
