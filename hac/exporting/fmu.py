"""A co-simulation FMU of FMI 2.0: its description, its archive, and its library if a compiler is at hand."""

import io
import math
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import uuid
import warnings
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

from hac.errors import InputError
from hac.exporting.c import text as c
from hac.exporting.sources import banner, render
from hac.model.units import to_time
from hac.scenarios.setup import Setup

_VARIABILITY = {"input": "continuous", "parameter": "tunable"}
_NOT_XML = re.compile("[^ -~\xa0-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
_OPTIMISE = "-O2"
_PLATFORMS = {"linux": ("linux", "so"), "darwin": ("darwin", "dylib"), "win32": ("win", "dll")}


class Variable(NamedTuple):
    name: str
    reference: int
    """Its place in the FMU's array of values."""
    causality: str
    about: str
    unit: str = ""
    start: float | None = None
    """None for one that is worked out."""
    limits: tuple[float | None, float | None] = (None, None)
    whole: bool = False
    """Whether it is an integer."""
    may_lack: bool = False
    """Whether it may be set to NaN."""


class Contents(NamedTuple):
    """What tells one FMU from another. `template` extends fmu.c.jinja, and is given the `values`."""

    name: str
    period: float
    variables: list[Variable]
    template: str
    values: Mapping[str, object]
    sources: Mapping[str, str]


def archive(setup: Setup, contents: Contents) -> bytes:
    """The FMU's file."""
    name, seconds, variables = contents.name, _seconds_in(setup.unit), _distinct(contents.variables)
    period, end = contents.period * seconds, setup.duration * seconds
    rows = [
        (
            v.reference,
            _access(v),
            v.whole,
            v.may_lack,
            *(c.number(x).text for x in _range(v)),
            c.string(v.name),
        )
        for v in sorted(variables, key=lambda v: v.reference)
    ]

    def sources(guid: str) -> dict[str, str]:
        given = {"banner": banner(setup), "guid": guid, "period": repr(period), "variables": rows}
        return {**contents.sources, "fmu.c": render(contents.template, name, **given, **contents.values)}

    guid = f"{{{uuid.uuid5(uuid.NAMESPACE_OID, ascii(sources('')))}}}"
    code = sources(guid)
    description = _description(setup, name, guid, variables, code, period, end)
    files = {"modelDescription.xml": description} | {f"sources/{k}": x.encode() for k, x in code.items()}
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as packed:
        for file, data in (files | _library(name, code)).items():
            entry = zipfile.ZipInfo(file)  # with no date, so that the same design gives the same file
            entry.external_attr = 0o644 << 16
            packed.writestr(entry, data, zipfile.ZIP_DEFLATED)
    return content.getvalue()


def _seconds_in(unit: str) -> float:
    """FMI counts time in seconds. A step or a cycle stands for one."""
    try:
        return 1 / to_time("1 s", unit)
    except InputError:
        return 1.0


def _plain(text: str) -> str:
    return " ".join(_NOT_XML.sub(" ", text).split())


def _distinct(variables: Sequence[Variable]) -> list[Variable]:
    found, taken = [], {"time"}
    for variable in variables:
        name = _plain(variable.name) or "unnamed"
        while name in taken:
            name += "_"
        taken.add(name)
        found.append(variable._replace(name=name, unit=_plain(variable.unit)))
    return found


def _access(variable: Variable) -> str:
    if variable.start is None:
        return "FMU_NEVER"
    fixed = variable.causality == "local" or variable.whole
    return "FMU_AT_START" if fixed else "FMU_ALWAYS"


def _range(variable: Variable) -> tuple[float, float]:
    """What is refused when it is set. An input beyond its limits is cut back instead."""
    low, high = (None, None) if variable.causality == "input" else variable.limits
    return -math.inf if low is None else float(low), math.inf if high is None else float(high)


def _description(
    setup: Setup,
    name: str,
    guid: str,
    variables: list[Variable],
    code: Mapping[str, str],
    period: float,
    end: float,
) -> bytes:
    add = ElementTree.SubElement
    root = ElementTree.Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=name,
        guid=guid,
        description=_plain(setup.scenario.title or setup.plant.name),
        generationTool="hac",
        variableNamingConvention="flat",
    )
    abilities = (
        "canHandleVariableCommunicationStepSize",
        "canNotUseMemoryManagementFunctions",
        "canGetAndSetFMUstate",
    )
    listed = add(
        add(root, "CoSimulation", dict.fromkeys(abilities, "true"), modelIdentifier=name), "SourceFiles"
    )
    for file in code:
        if file.endswith(".c"):
            add(listed, "File", name=file)
    if units := sorted({variable.unit for variable in variables} - {""}):
        defined = add(root, "UnitDefinitions")
        for unit in units:
            add(defined, "Unit", name=unit)
    add(root, "DefaultExperiment", startTime="0", stopTime=repr(end), stepSize=repr(period))
    add(root, "ModelVariables").extend(map(_declared, variables))
    structure = add(root, "ModelStructure")
    outputs = [str(k) for k, variable in enumerate(variables, 1) if variable.causality == "output"]
    for part, depends in (("Outputs", {"dependencies": ""}), ("InitialUnknowns", {})):
        add(structure, part).extend(ElementTree.Element("Unknown", depends, index=k) for k in outputs)
    ElementTree.indent(root)
    return bytes(ElementTree.tostring(root, "UTF-8", xml_declaration=True))


def _declared(v: Variable) -> ElementTree.Element:
    fixed = v.whole and v.causality == "parameter"
    element = ElementTree.Element(
        "ScalarVariable",
        name=v.name,
        valueReference=str(v.reference),
        description=_plain(v.about),
        causality=v.causality,
        variability="fixed"
        if fixed
        else _VARIABILITY.get(v.causality, "discrete" if v.whole else "continuous"),
    )
    if v.causality != "input":
        element.set("initial", "calculated" if v.start is None else "exact")
    numbers = {"start": v.start, "min": v.limits[0], "max": v.limits[1]}
    stated = {key: repr(int(x) if v.whole else float(x)) for key, x in numbers.items() if x is not None}
    ElementTree.SubElement(
        element, "Integer" if v.whole else "Real", stated | ({"unit": v.unit} if v.unit else {})
    )
    return element


def _library(name: str, code: Mapping[str, str]) -> dict[str, bytes]:
    """The shared library for this computer, by its path in the archive."""
    named = shlex.split(os.environ.get("CC", ""), posix=os.name == "posix")
    compiler = named or [*filter(None, map(shutil.which, ("cc", "gcc", "clang")))][:1]
    if not compiler or sys.platform not in _PLATFORMS:
        warnings.warn(
            "No C compiler was found, so the FMU has only its sources. Name one in the variable CC and export "
            "again, or build it with `fmpy compile` or in the tool that imports it.",
            stacklevel=4,
        )
        return {}
    system, ending = _PLATFORMS[sys.platform]
    options = ["-std=c99", _OPTIMISE, "-shared", "-fPIC", "-fvisibility=hidden"]
    with tempfile.TemporaryDirectory() as folder:
        for file, text in code.items():
            Path(folder, file).write_text(text, encoding="utf-8")
        library = Path(folder, f"{name}.{ending}")
        units = [str(Path(folder, file)) for file in code if file.endswith(".c")]
        try:
            built = subprocess.run(
                [*compiler, *options, *units, "-lm", "-o", library], capture_output=True, check=False
            )
        except OSError as error:
            raise InputError(f"cannot run the C compiler {compiler[0]}: {error.strerror}") from None
        if built.returncode or not library.exists():
            said = built.stderr.decode(errors="replace").strip()[:1000]
            raise InputError(f"{compiler[0]} could not build the FMU's library. {said}")
        bits = platform.architecture()[0].removesuffix("bit")
        return {f"binaries/{system}{bits}/{library.name}": library.read_bytes()}
