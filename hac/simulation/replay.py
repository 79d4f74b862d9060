"""A life lived again from what its rig noted, with no estimator or planner."""

from hac.simulation import loop as kernels
from hac.simulation.informing import own_states
from hac.simulation.rig import Rig
from hac.simulation.short_steps import calls_back, short_steps

_ALLOWANCE = 2e7  # of short steps around marks
_STRETCH = 100_000  # steps between chances for Ctrl-C
_SCALE = 4  # the column of a noise's law


class Replay(Rig):
    """The plant of `first` when it was new, with each step in `parts`, and with the same noise or, if `quiet`, none.

    A controller that is a Python object is not called again. Its commands are repeated. One that reads the
    estimate gets the state itself, so its replays compare only with each other.
    """

    def __init__(self, first: Rig, parts: int = 1, quiet: bool = False) -> None:
        setup, plant, seed = first.origin
        super().__init__(setup, plant, seed, None, None, detail=parts > 1)
        self.turns = list(first.turns)
        self._taken = 0
        if quiet:
            self._loop.laws[:, _SCALE] = 0.0
            self.turns = [turn._replace(constants=self.without_ito(turn.constants)) for turn in self.turns]
        if not self.control.law.pure:
            self._loop = self._loop._replace(commands=first.commands, replays=True)
        if self.control.law.estimates:
            self._summarise = own_states
            self._inform_from(self._loop.z, len(plant.equations.states), plant)
            self._summarise = kernels.no_summary
            self._run = kernels.looping(self._observe, self._summarise, kernels.whole_step)
        if parts > 1:
            allowance = _ALLOWANCE / (1000 if calls_back(plant.equations) else 1)
            self._short = short_steps(plant, self.control.law, parts, allowance)
            self._run = kernels.looping(self._observe, self._summarise, kernels.step_in_parts)
        self._take_turns()
        self.first_reading()

    def relive(self, until: float) -> None:
        """Go on to `until` or a failure. Past the end of the first life, its last settings stay in force."""
        while self.time < until and not self.status:
            later = self.turns[self._taken : self._taken + 1]
            self.run(min([until, *(turn.time for turn in later)]), _STRETCH)
            if not self.status:
                self._take_turns()

    def _take_turns(self) -> None:
        loop = self._loop
        while self._taken < len(self.turns) and (turn := self.turns[self._taken]).time <= self.time:
            for name, value in turn.changes.items():
                self.set_plant(name, value)
            loop.setpoint[:], loop.constants[:], loop.modes[:] = turn.setpoint, turn.constants, turn.modes
            self._taken += 1
