"""The scenario changed in the ways that the checks need. Each keeps the plant's draws."""

from hac.controllers.base import own
from hac.errors import InputError
from hac.model.equations import names_in
from hac.scenarios.loading import load
from hac.scenarios.scenario import Scenario
from hac.scenarios.setup import Setup


def unplanned(scenario: Scenario) -> Scenario:
    """Without the planner and the maintenance, which would change the life that was predicted."""
    kept = ({k: v for k, v in event.set.items() if not k.startswith("planner.")} for event in scenario.events)
    events = [
        {"at": e.at, "set": changes} for e, changes in zip(scenario.events, kept, strict=True) if changes
    ]
    planner = {"kind": "none", "target_life": scenario.planner.target_life}
    return Scenario(**dict(scenario) | {"planner": planner, "events": events, "maintenance": None})


def bare(scenario: Scenario) -> Scenario:
    """The plant and its controller alone."""
    return Scenario(**dict(unplanned(scenario)) | {"estimator": {"kind": "none"}})


def halved(setup: Setup) -> Scenario | None:
    """The bare scenario at half its dt; None for a plant that is only defined step by step."""
    plant, eq = setup.plant, setup.plant.equations
    scales = "dt" in names_in(eq.dynamics.values()) and not plant.noisy
    if getattr(plant.model, "sample_time", None) or (eq.discrete and not scales):
        return None
    period = {} if samples_with_dt(setup) else {"controller.every": setup.control.period}
    return load(bare(setup.scenario), {"dt": setup.dt / 2, **period})


def samples_with_dt(setup: Setup) -> bool:
    """Whether the controller's period is only that of the simulation, and its law allows for any other."""
    control, controller = setup.control, setup.scenario.controller
    law = control.law
    if controller.every is not None or not law.pure:
        return False
    if not law.updates or own("dt").name in names_in([*law.commands.values(), *law.updates.values()]):
        return True
    try:
        return Setup(load(bare(setup.scenario), {"dt": setup.dt / 2})).control.values != control.values
    except InputError:
        return False
