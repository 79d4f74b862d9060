"""The main job in Python, and the plot at the top of the README: `python friction_drive.py [PICTURE.png]`."""

import sys

import matplotlib.pyplot as plt

import hac

result = hac.run(hac.load("friction-drive"))
print(result)

figure, axes = plt.subplots(1, 3, figsize=(13.5, 3.3), layout="constrained")
for ax, what in zip(axes, ("m", "reference", "life"), strict=True):
    hac.plot(result, what, ax=ax)
axes[0].set_ylabel("wear rate m (s/m²)")
axes[1].set(ylabel="wheel speed (rad/s)", ylim=(12, 21))
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "friction-drive.png", dpi=100)
