"""One life of a maintained plant, from new to its next renewal. Lesser work is done on the way."""

import math
from collections.abc import Callable
from dataclasses import replace

from hac.advice.steward import Steward
from hac.maintenance.jobs import Job
from hac.missions.later import onward
from hac.missions.schedule import Schedule
from hac.model.equations import flag_of
from hac.model.system import System
from hac.scenarios.events import Change, Draws, draw_plant
from hac.simulation.life import Life, Start
from hac.simulation.loop import PART_LOST
from hac.simulation.rig import Log
from hac.simulation.step_audit import step_warnings


class Spell(Life):
    """It goes by the machine's clock, which stands still while the plant does. `course` is by the run's."""

    def __init__(
        self,
        steward: Steward,
        plant: System,
        course: Schedule,
        changes: list[Change],
        detail: bool,
        log: Log | None,
    ) -> None:
        """The step is audited in the first life only, up to its first work."""
        self.steward, self._course = steward, course
        self.part_lost = self.paused = False
        self._awaited = list(steward.due)
        self._audited: list[str] | None = [] if steward.life else None
        setup, lag = steward.setup, steward.lag
        changes = [replace(change, time=max(change.time - lag, 0.0)) for change in changes]
        whole = steward.programme.units[None]
        self._longest = whole.age if whole.preventive and whole.preventive.renews else math.inf
        end = setup.on_grid(min(setup.on_grid(setup.duration) - lag, self._longest))
        mission = onward(course, lag, lag + end + setup.dt)
        start = Start(setup, steward.seed, Draws(steward.seed), changes, steward, plant, mission, end)
        super().__init__(setup.scenario, None, detail, log, start=start)
        self.part_lost = any(plant.means([flag_of(part)])[0] < 0.5 for part in steward.programme.spares)
        self._watch_spares()

    @property
    def halted(self) -> bool:
        return self.failure is not None or self.part_lost or self._just_after(self.rig.time) >= self._due

    @property
    def pending(self) -> list[Change]:
        """The events that are still to come, by the run's clock."""
        return [replace(change, time=change.time + self.steward.lag) for change in self._changes]

    @property
    def done(self) -> list[Change]:
        return self._done

    def run_until(self, until: float, busy: bool, progress: Callable[[float], None] | None) -> None:
        """Go on to this time, the failure of the plant or a spare, or work that is due. If `busy`, spares wait."""
        waiting = self.steward.programme.spares if busy else ()
        self._awaited = [part for part in self.steward.due if part not in waiting]
        self.advance(until, progress)

    def pause(self) -> None:
        """Bring the estimator and the log up to the present, before work changes the plant."""
        self.paused = True
        self.steward.heed(self.rig.catch_up(), self.rig.time)
        self.rig.flush_log()
        if self._audited is None:
            self.rig.status = 0 if self.rig.status == PART_LOST else self.rig.status
            self._audited = step_warnings(self.rig)

    def stand_still(self, length: float) -> None:
        time, setup = self.rig.time, self.setup
        self.steward.stood_still(time, length)
        lag = self.steward.lag
        self._changes = [replace(change, time=change.time - length) for change in self._changes]
        self._end = setup.on_grid(min(setup.on_grid(setup.duration) - lag, self._longest))
        mission = onward(self._course, lag + time, lag + self._end + setup.dt)
        start, before = self._missions.pop()
        self._missions.append((start, before.between(start, time)))
        self._missions.append((time, replace(mission, times=mission.times + time)))

    def restore(self, job: Job, seed: int, failed: bool) -> None:
        """Carry out work short of a renewal, with parts that are drawn by this seed, and read the sensors again."""
        rig, new = self.rig, draw_plant(self.setup.plant, Draws(seed))
        now = rig.values()
        for name, share in job.shares.items():
            if name in new.values:
                fresh = float(new.means([name])[0])
                rig.set_plant(name, fresh if share == 1 else now[name] + share * (fresh - now[name]))
        self.steward.restored(job, rig.time, failed)
        self.steward.heed(rig.read_again(), rig.time)
        rig.flush_log()

    def fault(self) -> str | None:
        """The mode in which the plant cannot run as it is now."""
        status = self.rig.sense()
        return list(self.rig.plant.equations.failures)[status - 1] if status > 0 else None

    def go_on(self) -> None:
        self.failure, self.part_lost, self.paused = None, False, False
        self._watch_spares()
        self._settle(0, 0, changed=True)

    def _watch_spares(self) -> None:
        if spares := self.steward.programme.spares:
            self.rig.watch([flag_of(part) for part in spares])

    @property
    def _due(self) -> float:
        return min((self.steward.due[part] for part in self._awaited), default=math.inf)

    def _next_stop(self, until: float) -> tuple[float, bool]:
        return super()._next_stop(min(until, self.setup.on_grid(self._due)))

    def _step_warnings(self) -> list[str]:
        return super()._step_warnings() if self._audited is None else self._audited

    def _settle(self, status: int, flags: int, changed: bool = False) -> None:
        if status == PART_LOST:
            self.part_lost = True
            self.steward.heed(flags, self.rig.time)
        else:
            super()._settle(status, flags, changed)

    def _change_controller(self, change: Change) -> None:
        if change.name == "reference":  # the course has it already
            self.steward.announce(change.section, change.name, change.value, self.rig.time)
        else:
            super()._change_controller(change)
