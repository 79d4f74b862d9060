"""The plots on the machines' pages: `python -m docs.plot_machines NAME...` writes docs/images/NAME.png."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt

import hac

PANELS = {
    "servo": ("wear", "controller.kp", "life"),
    "battery": ("cycling", "plant.upper_soc", "life"),
    "wind-turbine": ("damage", "plant.derating", "policy"),
    "pump-station": ("a_wear", "plant.flow_a", "maintenance"),
}

if __name__ == "__main__":
    for name in sys.argv[1:] or PANELS:
        result = hac.run(hac.load(name))
        print(result)
        figure, axes = plt.subplots(1, len(PANELS[name]), figsize=(13.5, 3.3), layout="constrained")
        for ax, what in zip(axes, PANELS[name], strict=True):
            hac.plot(result, what, ax=ax)
        figure.savefig(Path(__file__).parent / "images" / f"{name}.png", dpi=80)
