"""Three friction drives that work side by side."""

from hac.model.assembly import Assembly
from hac.plants.friction_drive import FrictionDrive


class FrictionDrives(Assembly):
    """Each has its own wheel, sensors and wear. A scenario makes them unequal."""

    a = FrictionDrive
    b = FrictionDrive
    c = FrictionDrive
