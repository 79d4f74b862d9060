"""The NREL 5 MW rotor in steady wind under NREL's own controller, for `tests/plants/test_wind_turbine.py`.

    pip install --no-deps --target FOLDER rosco==2.10.6
    python -m checks.rosco_steady FOLDER [WIND]

It calls the wheel's compiled controller with the wheel's settings, on a rigid rotor with the wheel's full table. With
no wind, it prints the polynomials that `hac/plants/wind_turbine.py` has in place of that table.
"""

import ctypes
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.interpolate import RectBivariateSpline

RADIUS, GEAR, INERTIA, EFFICIENCY, DT = 63.0, 97.0, 43_702_538.0, 0.944, 0.025
CASE = "Examples/Test_Cases/NREL-5MW"


def tables(folder):
    """The tip-speed ratios, the pitches in radians, and the coefficients of power and of thrust."""
    lines = (folder / CASE / "Cp_Ct_Cq.NREL5MW.txt").read_text().splitlines()
    pitches, ratios, _, *rows = (np.array(x.split(), float) for x in lines if x.strip() and x[0] != "#")
    return ratios, np.radians(pitches), *np.reshape(rows, (3, len(ratios), -1))[:2]


def polynomials(folder, degree=4):
    """Least squares in the ratio / 10 and the pitch, weighted towards where the rotor works in steady wind."""
    ratios, pitches, power, thrust = tables(folder)
    ratio, pitch = np.meshgrid(ratios, pitches, indexing="ij")
    weights = (pitch >= 0) * (power > -0.3) * np.where((power > 0) & (ratio > 3) & (ratio < 9), 1, 0.2)
    rated = 5e6 / EFFICIENCY / (0.5 * 1.225 * np.pi * RADIUS**2 * (1.2671 * RADIUS / ratio) ** 3)
    weights *= np.where((abs(power - rated) < 0.03) | (ratio == 7.5) & (pitch == 0), 5, 1)
    weights *= np.where((ratio < 6) & (pitch < 0.1), 0.2, 1)  # stall
    powers = [(i, j) for i in range(degree + 1) for j in range(degree + 1 - i)]
    basis = np.array([(weights * (ratio / 10) ** i * pitch**j).ravel() for i, j in powers]).T
    for table in (power / ratio, thrust):
        found = np.linalg.lstsq(basis, (weights * table).ravel())[0]
        yield [
            [float(f"{c:.4g}") for c, (i, _) in zip(found, powers, strict=True) if i == k]
            for k in range(degree + 1)
        ]


def steady(folder, wind):
    """The speed in rpm, the power in MW and the pitch in degrees, over the last of ten minutes."""
    ratios, pitches, power, _ = tables(folder)
    cp, swap = RectBivariateSpline(ratios, pitches, power), np.zeros(3000, np.float32)
    controller = ctypes.CDLL(str(folder / "rosco/lib/libdiscon.so")).DISCON
    settings, status = str(folder / CASE / "DISCON.IN").encode(), ctypes.c_int()
    speed, pitch, torque, seen = min(7.5 * wind / RADIUS, 1.267), 0.03 * max(wind - 11, 0), 0.0, []
    with tempfile.TemporaryDirectory() as scratch:
        log, message, steps = f"{scratch}/run".encode(), ctypes.create_string_buffer(1000), round(600 / DT)
        swap[[2, 26, 27, 48, 49, 50, 60]] = DT, wind, 1, len(message), len(settings), len(log), 3
        for k in range(steps):
            swap[[0, 1, 19, 20, 22]] = -1 if k == steps - 1 else k > 0, k * DT, speed * GEAR, speed, torque
            swap[[3, 32, 33]], swap[14] = pitch, speed * GEAR * torque * EFFICIENCY
            controller(swap.ctypes, ctypes.byref(status), settings, log, message)
            assert status.value >= 0, message.value
            pitch, torque = float(swap[41]), float(swap[46])
            caught = 0.5 * 1.225 * np.pi * RADIUS**2 * wind**3 * cp.ev(speed * RADIUS / wind, pitch)
            speed += DT * (caught / speed - GEAR * torque) / INERTIA
            seen.append((speed * 30 / np.pi, speed * GEAR * torque * EFFICIENCY / 1e6, np.degrees(pitch)))
    return np.mean(seen[-round(60 / DT) : -1], axis=0)


if __name__ == "__main__":
    folder = Path(sys.argv[1]).resolve()
    if len(sys.argv) > 2:
        print(f"{sys.argv[2]}: {tuple(steady(folder, float(sys.argv[2])).round(3).tolist())},")
    else:
        print(*polynomials(folder), sep="\n")
