"""The firmware in examples/cortex_m, built with Arm's GCC and run under qemu."""

import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

from tests.exporting.building import STRICT
from tests.support import ROOT

LACKING = [tool for tool in ("arm-none-eabi-gcc", "qemu-system-arm") if not shutil.which(tool)]
needs_arm = pytest.mark.skipif(bool(LACKING), reason=f"there is no {' or '.join(LACKING)}")
CORES = {
    "M3": ("mps2-an385", "-mcpu=cortex-m3"),
    "M4F": ("mps2-an386", "-mcpu=cortex-m4 -mfloat-abi=hard -mfpu=fpv4-sp-d16"),
    "M7": ("mps2-an500", "-mcpu=cortex-m7 -mfloat-abi=hard -mfpu=fpv5-d16"),
}


def on_board(folder, log, core, every=1):
    """What the design in a folder makes of a log's readings, and its bytes of flash and of RAM."""
    (board, options), example = CORES[core], ROOT / "examples/cortex_m"
    line = ["arm-none-eabi-gcc", *STRICT, "-Os", "-mthumb", *options.split(), f"-DEVERY={every}", "-I."]
    line += ["--specs=nano.specs", "-nostartfiles", "-Wl,--gc-sections", "-T", example / "board.ld"]
    subprocess.run(
        [*line, example / "firmware.c", "hac.c", "-lm", "-o", "firmware.elf"], cwd=folder, check=True
    )
    sizes = subprocess.check_output(["arm-none-eabi-size", folder / "firmware.elf"], text=True)
    text, data, bss = map(int, sizes.splitlines()[1].split()[:3])

    header = (folder / "hac.h").read_text()
    sensors, inputs, states, decisions = (
        re.findall(rf"HAC_{group}_(\w+),", header) for group in ("SENSOR", "INPUT", "STATE", "DECISION")
    )
    rows = pd.read_csv(log, dtype=str).astype(float)
    rows[sensors].to_numpy(float).tofile(folder / "readings.bin")
    line = f"qemu-system-arm -M {board} -display none -semihosting -kernel firmware.elf"
    subprocess.run(line.split(), cwd=folder, check=True, timeout=1800, stdin=subprocess.DEVNULL)
    *numbers, stack = np.fromfile(folder / "found.bin")
    times = rows["time"].to_numpy()[::every]
    columns = [
        "flags",
        *inputs,
        *(f"{x}_{part}" for part in ("hat", "low", "high") for x in states),
        *decisions,
    ]
    found = pd.DataFrame(np.reshape(numbers, (len(times), -1))[:, : len(columns)], columns=columns)
    return found.assign(time=times), text + data, data + bss + int(stack)
