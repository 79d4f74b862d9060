"""The exported C against hac's own runs."""

import subprocess

import numpy as np
import pytest

import hac
from hac.exporting.c.text import remark
from hac.exporting.timetable import BROKEN, FROZEN, HOLDING, MISSING, RESTARTED, WILD
from tests.exporting.building import SANITIZED, build, discrepancy, needs_cc, replayed, table
from tests.exporting.cortex_m import needs_arm, on_board
from tests.support import Wiener, brake, changed, command, wiener

QUIET = {"planner__kind": "none", "predictor__start": 1e9}
TROUBLES = [
    {"at": 20, "set": {"sensors.w2": "off"}},
    {"at": 21, "set": {"sensors.w2": "on", "sensors.w1": "frozen"}},
    {"at": 23, "set": {"sensors.w1": "on"}},
    {"at": 30, "set": {"plant.alpha": 5.0}},
]
STEPPING = """#include <math.h>
#include <stdio.h>
#include <string.h>
#include "hac.h"
int main(void) {
    hac_state machine;
    hac_outputs found;
    unsigned char saved[HAC_SAVED_BYTES];
    double time, readings[HAC_SENSORS], torque, reference;
    hac_init(&machine);
    puts("time,torque,alpha_hat,m_high,flags");
    if (scanf("%*s") != 0) return 1;
    for (long k = 0; scanf("%lf,%lf,%lf,%lf,%lf", &time, &torque, readings, readings + 1, &reference) == 5; k++) {
        MEDDLE;
        unsigned flags = hac_step(&machine, readings, &torque);
        hac_report(&machine, &found);
        printf("%.17g,%.17g,%.17g,%.17g,%u\\n", time, torque,
               found.estimate[HAC_STATE_alpha], found.high[HAC_STATE_m], flags);
        if (k % 1000 == 500) {
            hac_save(&machine, saved);
            memset(&machine, 0xff, sizeof machine);
            saved[k % sizeof saved] ^= 4;
            if (hac_restore(&machine, saved)) return 2;
            saved[k % sizeof saved] ^= 4;
            if (!hac_restore(&machine, saved)) return 3;
        }
    }
}
"""


@pytest.fixture(scope="module")
def drive(tmp_path_factory):
    folder = tmp_path_factory.mktemp("drive")
    scenario = changed("friction-drive", duration=100, events=TROUBLES, supervisor__block=2, **QUIET)
    return folder, scenario, *replayed(scenario, folder, *SANITIZED)


def stepped(folder, meddle=""):
    (folder / "c/main.c").write_text(STEPPING.replace("MEDDLE", meddle))
    found = table([build(folder / "c", *SANITIZED, main="main.c")], folder / "log.csv")
    (folder / "c/main.c").unlink()
    return found


@needs_cc
def test_the_replay_follows_the_drive_through_missing_readings_and_a_restart(drive):
    _, _, result, found, errors = drive
    assert {"torque", "reference", "alpha_hat", "alpha_low", "m_high"} <= set(errors.index)
    assert errors.max() < 1e-9
    flags = found.set_index("time")["flags"].astype(int)
    assert result.restarts and tuple(flags.index[flags & RESTARTED > 0]) == result.restarts
    assert (flags[20.02:20.99] == MISSING | HOLDING).all() and (flags[21.1:22.9] == FROZEN).all()
    assert not flags[:20].any()


@needs_cc
def test_stepping_gives_the_same_over_power_cuts(drive):
    folder, _, result, *_ = drive
    assert discrepancy(stepped(folder), result).max() < 1e-9


@needs_cc
@needs_arm
def test_a_cortex_m_gives_the_same_in_64_kb_of_flash_and_8_of_ram(drive):
    folder, _, result, *_ = drive
    found, flash, ram = on_board(folder / "c", folder / "log.csv", "M4F", every=4)
    assert discrepancy(found, result).max() < 1e-9 and flash < 64_000 and ram < 8_000


@needs_cc
def test_bad_numbers_are_flagged_and_a_state_can_be_reset(drive):
    found = stepped(
        drive[0],
        """if (k == 100) readings[0] = INFINITY;
        if (k == 110) readings[0] = -9999;
        hac_set_demand(&machine, k == 120 ? 0 : 7, NAN);
        hac_set_input(&machine, -1, 3.0);
        if (k == 130) { hac_reset(&machine, HAC_STATE_alpha, 3.0, 0.0); hac_reset_controller(&machine); }
        if (k == 140) hac_set_input(&machine, HAC_INPUT_torque, 1e308)""",
    )
    assert found["flags"][[100, 110]].tolist() == [MISSING, WILD]
    assert found["alpha_hat"][130] == pytest.approx(3.0, abs=1e-3) and found["alpha_hat"][129] > 8
    assert abs(found["torque"][130]) < 0.11 < found["torque"][129]
    assert (found["flags"][140:].astype(int) & BROKEN).all() and found["alpha_hat"][140:].isna().all()


@needs_cc
def test_the_replay_reads_a_log_as_a_spreadsheet_saves_it_and_refuses_a_bad_one(drive):
    folder = drive[0]
    header, *rows = (folder / "log.csv").read_text().splitlines()[:40]

    def run(*lines, end="\n"):
        text = end.join(lines).encode()
        return subprocess.run([folder / "c/replay"], input=text, capture_output=True, check=False)

    clean = run(header, *rows, "").stdout
    assert clean.count(b"\n") == 40
    quoted = ",".join(f'"{name}"' for name in header.split(","))
    spaced = [row.replace(",", " , ") for row in rows]
    assert run("\ufeff" + quoted, *spaced, "", ",,,,", end="\r\n").stdout == clean
    assert run(header, rows[0], *rows, end="\r").stdout == clean
    for lines, cause in (
        ([header.replace("w2", "W2"), *rows], "a column named w2"),
        ([line.replace(",", ";") for line in (header, *rows)], "commas"),
        ([header, rows[0], rows[1].replace(".", ",")], "line 3: there are more cells"),
        ([header, rows[0], rows[1][:30]], "line 3: there are fewer cells"),
        ([header, "0,1,ERR,1,20"], "not a finite number: ERR"),
        ([header, rows[3], rows[2]], "goes back"),
        ([header], "no rows"),
    ):
        done = run(*lines)
        assert done.returncode == 2 and cause in done.stderr.decode()


@needs_cc
@pytest.mark.parametrize(
    "scenario",
    [
        lambda: changed("servo", duration=200, **QUIET),
        lambda: brake(
            duration=400,
            estimator__every=1.0,
            controller__every=2.0,
            controller__reference={"kind": "piecewise", "times": [0, 101.9], "values": [30, 10]},
            **QUIET,
        ),
        lambda: brake(duration=40, estimator={"kind": "none"}),
    ],
    ids=["servo", "sparse readings", "no estimator"],
)
def test_the_replay_follows_other_designs(scenario, tmp_path):
    *_, errors = replayed(scenario(), tmp_path, *SANITIZED)
    assert errors.max() < 1e-9 and len(errors) >= 2


NASTY = ['*/ #error "', "a??/\nint", "int", "θ", "theta", "a b", "a-b", "=1+1", "%s\\", "{{ 7 * 7 }}<x>&"]


class Named(hac.Model):
    method = "euler"
    double = hac.State(1.0, unit="*/ ??/", prior=hac.Normal(1, 0.1))
    φ = hac.State(0.0, unit="°C </x> \x07", prior=hac.Normal(0, 0.1))
    NAN = hac.Input(1.0)
    time_unit = "s"
    error = hac.Noise(std=np.full(len(NASTY), 0.1))

    def rates(self):
        return {"double": -0.01 * self.NAN, "φ": self.double - self.φ}

    def sensors(self):
        return {name: self.φ + self.error[k] for k, name in enumerate(NASTY)}


def named():
    return hac.Scenario(
        title='*/ #error "title" /* ??/',
        duration=10,
        dt=0.1,
        plant=hac.Plant(model=Named),
        estimator=hac.EKF(),
    )


@needs_cc
def test_users_names_stay_text(tmp_path):
    _, found, errors = replayed(named(), tmp_path)
    assert errors.max() < 1e-9 and "φ_hat" in errors and not found["flags"].any()
    header = (tmp_path / "c/hac.h").read_text(encoding="ascii")
    assert "HAC_STATE_phi," in header and "HAC_SENSOR_theta_2," in header
    assert 'HAC_STATE_phi, /* "phi", degC </x> */' in header


def test_a_unit_keeps_its_meaning_in_a_comment():
    units = {"µm": "um", "mΩ": "mohm", "N·m": "N*m", "10³ h⁻¹": "10^3 h^-1", "m^2": "m^2", "Å": "angstrom"}
    units |= {"°": "deg", "‰": "permille", "м": "U+043C", "*/*\\\n???/": "* / * ? ? ?/"}
    assert {unit: remark(unit) for unit in units} == units


@needs_cc
def test_two_designs_share_a_program_and_refuse_each_others_state(tmp_path):
    for name, every in (("left", 0.1), ("right", 0.2)):
        hac.export(wiener(estimator__every=every), tmp_path, name=name)
    (tmp_path / "main.c").write_text(
        """#include "left.h"
        #include "right.h"
        int main(void) {
            static unsigned char saved[LEFT_SAVED_BYTES + RIGHT_SAVED_BYTES];
            left_state left;
            right_state right;
            left_init(&left);
            left_save(&left, saved);
            return right_restore(&right, saved) || !left_restore(&left, saved);
        }\n"""
    )
    assert subprocess.run([build(tmp_path, "-O2", main="main.c")], check=False).returncode == 0


class Opaque(Wiener):
    def sensors(self):
        def gauge(x):
            return x

        return {"wear": hac.opaque(gauge)(self.wear) + self.error}


@pytest.mark.parametrize(
    ("scenario", "options", "advice"),
    [
        (lambda: wiener(estimator={"kind": "pf"}), {}, '"ekf"'),
        (lambda: hac.load("friction-drive"), {}, "planner.kind"),
        (lambda: wiener(plant__model=Opaque), {}, "gauge is Python.*hac.lookup"),
        (
            lambda: brake(
                controller=hac.PythonController(
                    object=lambda time, readings, reference: {"torque": 0.0}, reference=1.0, tracks="speed"
                ),
                estimator={"kind": "none"},
            ),
            {},
            "equations",
        ),
        (lambda: "drive.toml", {}, "hac.load"),
        (wiener, {"name": "x; y"}, "lower-case"),
        (wiener, {"name": "observer"}, "Choose another"),
        (wiener, {"to": "rust"}, "Choose from: c, fmu"),
        (wiener, {"plant": True}, "only as an FMU"),
    ],
)
def test_refusals_say_what_to_use_and_write_nothing(scenario, options, advice, tmp_path):
    scenario = scenario()
    with pytest.raises(hac.InputError, match=advice):
        hac.export(scenario, tmp_path / "c", **options)
    assert not list(tmp_path.iterdir())


def test_the_command_warns_of_events_and_leaves_an_edited_file_alone(tmp_path):
    events = "events=[{at = 5, set = {controller.kp = 0.001}}]"
    line = (
        "export",
        "friction-drive",
        "--to",
        "c",
        "--out",
        tmp_path,
        "--set",
        "planner.kind=none",
        "--set",
        events,
    )
    done = command(*line)
    assert done.returncode == 0 and "controller.kp are not exported" in done.stderr
    (tmp_path / "hac.c").write_text("mine")
    with pytest.raises(hac.InputError, match="edited"):
        hac.export(wiener(), tmp_path)
    assert (tmp_path / "hac.c").read_text() == "mine"
