import os

from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")

# Property tests repeat exactly. `--hypothesis-profile fuzz` tries new inputs, and many more.
settings.register_profile("quick", derandomize=True, max_examples=50, deadline=None, database=None)
settings.register_profile("fuzz", max_examples=3000, deadline=None, database=None)
settings.load_profile("quick")
