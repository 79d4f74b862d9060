"""Print the tables of docs/performance.md. Name parts to run only those."""

import os
import subprocess
import sys
import warnings
from importlib import import_module

ONE_CORE = {"drive": "drive:ratios", "prediction": "pump_prediction:ratios", "filters": "pump_filters:ratios"}
TWO_CORES = {"threads": "pump_prediction:scaling", "study": "limits:study_scaling"}


def duration(seconds: float) -> str:
    size, unit = next(
        pair for pair in ((1, "s"), (1e-3, "ms"), (1e-6, "µs"), (1e-9, "ns"), (0, "")) if seconds >= pair[0]
    )
    return f"{seconds / size:.3g} {unit}" if size else f"{seconds * 1e9:.2f} ns"


def compare(part: str) -> None:
    """Run one part, in this process. JAX starts threads of its own, so the process is held to one core."""
    if part in ONE_CORE and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    module, function = (ONE_CORE | TWO_CORES)[part].split(":")
    ratios = getattr(import_module(f"benchmarks.{module}"), function)
    warnings.showwarning = lambda *details, **more: None  # ProgPy warns at every step
    for r in ratios():
        factor = r.theirs / r.ours
        shown = f"{float(f'{factor:.3g}'):,.0f}" if factor >= 100 else f"{factor:.3g}"
        print(f"| {r.work} | {duration(r.ours)} | {r.peer} | {duration(r.theirs)} | {shown} |", flush=True)


def main(parts: list[str]) -> None:
    os.environ |= dict.fromkeys(
        ("HAC_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "JAX_ENABLE_X64"), "1"
    )
    known = [*ONE_CORE, *TWO_CORES, "limits"]
    if set(parts) - set(known):
        sys.exit(f"choose parts from: {', '.join(known)}")
    print("| Work | hac | Against | Peer | Times faster |\n| --- | --- | --- | --- | --- |", flush=True)
    for part in parts or known:
        if part != "limits":
            program = f"from benchmarks.__main__ import compare; compare({part!r})"
            subprocess.run([sys.executable, "-c", program], check=True)
    if not parts or "limits" in parts:
        print("\n| Work | Measured |\n| --- | --- |")
        for work, figure in import_module("benchmarks.limits").figures():
            print(f"| {work} | {figure} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
