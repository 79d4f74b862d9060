"""How a setting names a model. A built-in plant is listed by name, and imported only when it is asked for."""

import inspect
import os
from typing import Annotated, Any

from pydantic import PlainSerializer, PlainValidator

from hac.errors import InputError
from hac.locate import find, name_of
from hac.model.declare import Model
from hac.model.system import System
from hac.model.trace import trace

PLANTS = {
    "friction-drive": "hac.plants.friction_drive:FrictionDrive",
    "pump": "hac.plants.pump:Pump",
    "creeping-blade": "hac.plants.creep:CreepingBlade",
    "fatigue-crack": "hac.plants.fatigue_crack:FatigueCrack",
    "torsion-bar": "hac.plants.torsion_bar:TorsionBar",
    "friction-drives": "hac.plants.friction_drives:FrictionDrives",
    "crack-onset": "hac.plants.crack_onset:CrackOnset",
    "crack-phases": "hac.plants.crack_onset:CrackPhases",
    "servo": "hac.plants.servo:Servo",
    "battery": "hac.plants.battery:Battery",
    "wind-turbine": "hac.plants.wind_turbine:WindTurbine",
    "pump-station": "hac.plants.pump_station:PumpStation",
}


def is_fmu(source: object) -> bool:
    return isinstance(source, str) and source.lower().endswith(".fmu")


def model_class(source: Any) -> Any:
    """The model that a name, a class, or an object with `as_model()` such as a fitted law stands for."""
    if is_fmu(source):
        return find("fmu", {"fmu": "hac.adapters.fmu:from_file"}, "reader")(source)
    model = find(source, PLANTS, "plant") if isinstance(source, str) else source
    if hasattr(model, "as_model"):
        model = model.as_model()
    if isinstance(model, Model):
        raise InputError(f"give the class {type(model).__name__} itself, without brackets")
    if not (inspect.isclass(model) and issubclass(model, Model)):
        raise InputError(
            f"{source!r} is not a subclass of hac.Model. For another library's model, use hac.adapt."
        )
    return model


def system_of(source: Any) -> System:
    return trace(model_class(source))


def _checked(source: Any) -> Any:
    source = os.fspath(source) if isinstance(source, os.PathLike) else source
    system_of(source)
    return source


def _written(source: Any) -> str:
    if isinstance(source, str):
        return source
    return (
        name_of(source, PLANTS)
        if inspect.isclass(source)
        else str(getattr(source, "path", None) or "MODEL.toml")
    )


ModelSource = Annotated[Any, PlainValidator(_checked), PlainSerializer(_written)]
