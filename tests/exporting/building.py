"""Building exported C, and comparing it with a run."""

import io
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import hac
from hac.scenarios.setup import Setup

needs_cc = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler, cc")
STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]
SANITIZED = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]


def build(folder, *options, main="replay.c"):
    sources = [path for path in folder.glob("*.c") if path.name not in ("replay.c", main)]
    program = folder / main.removesuffix(".c")
    line = ["cc", *STRICT, *options, *sources, folder / main, "-lm", "-o", program]
    built = subprocess.run(line, capture_output=True, text=True, check=False)
    assert built.returncode == 0, built.stderr[:3000]
    return program


def table(line, log=None):
    """What a program prints."""
    with open(log or __file__, "rb") as stream:  # noqa: PTH123
        done = subprocess.run(line, stdin=stream, capture_output=True, check=False)
    assert done.returncode == 0 and not done.stderr, done.stderr.decode()[:3000]
    return pd.read_csv(io.BytesIO(done.stdout), dtype=str).astype(float)  # which keeps every digit


def discrepancy(found, result):
    """By column, the greatest difference from the run's trajectory, as a share of the column's size.

    The last row is left out: nothing is decided at the end of a run.
    """
    wanted = pd.DataFrame(result.trajectory).iloc[:-1].set_index("time")
    found = found.drop_duplicates("time", keep="last").set_index("time")
    times, columns = wanted.index.intersection(found.index), wanted.columns.intersection(found.columns)
    assert len(times) >= min(len(found) - 1, 50)
    found, wanted = found.loc[times, columns], wanted.loc[times, columns]
    assert np.isfinite(found).all(axis=None)
    return (found - wanted).abs().max() / (wanted.abs().max() + 1e-300)


def replayed(scenario, folder, *options, every=1):
    """The run, what the C makes of its log, and their discrepancy."""
    result = hac.run(scenario, log=folder / "log.csv")
    hac.export(scenario, folder / "c")
    found = table([build(folder / "c", *options), "-e", str(every)], folder / "log.csv")
    return result, found, discrepancy(found, result)


def instance(file, folder, **start):
    """An FMU that is being initialised under FMPy, and the references of its variables."""
    import fmpy

    about = fmpy.read_model_description(file)
    unit = fmpy.instantiate_fmu(fmpy.extract(file, folder / file.stem), about, "CoSimulation")
    references = {variable.name: variable.valueReference for variable in about.modelVariables}
    unit.setupExperiment(startTime=0.0)
    unit.setReal([references[name] for name in start], list(start.values()))
    unit.enterInitializationMode()
    return unit, references, about


def cosimulated(scenario, folder, every=1):
    """The exported controller against the exported plant, with the controller stepped first."""
    from fmpy.validation import validate_fmu

    files = [hac.export(scenario, folder, to="fmu", plant=plant)[0] for plant in (False, True)]
    assert [validate_fmu(str(file)) for file in files] == [[], []]
    (controller, ours, about), (plant, theirs, other) = (instance(file, folder) for file in files)
    given = {v.name for v in about.modelVariables if v.causality == "input"}
    readings = [v.name for v in other.modelVariables if v.causality == "output" and v.name in given]
    commands = [v.name for v in other.modelVariables if v.causality == "input" and v.name not in given]
    wires = [[side[name] for name in names] for names in (readings, commands) for side in (ours, theirs)]
    shown = [v.name for v in about.modelVariables if v.causality == "output" and v.type == "Real"]
    true = [name for name in theirs if name.startswith("state.")]
    plant.setReal(wires[3], controller.getReal(wires[2]))
    plant.exitInitializationMode()
    controller.exitInitializationMode()
    step, rows, setup = float(other.defaultExperiment.stepSize), [], Setup(scenario)
    for k in range(round(setup.duration / setup.dt)):
        controller.setReal(wires[0], plant.getReal(wires[1]))
        controller.doStep(k * step, step)
        if k % every == 0:
            if plant.getInteger([theirs["failure"]])[0]:
                break
            found = controller.getReal([ours[name] for name in shown])
            rows.append([k * setup.dt, *found, *plant.getReal([theirs[name] for name in true])])
        plant.setReal(wires[3], controller.getReal(wires[2]))
        plant.doStep(k * step, step)
    return pd.DataFrame(rows, columns=["time", *shown, *(name.removeprefix("state.") for name in true)])
