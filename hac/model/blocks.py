"""A model's step over a block of samples, for filters that carry many points."""

import functools

from hac.model.equations import Equations
from hac.model.integrate import bind, step
from hac.native.code import Code
from hac.native.link import Native


@functools.cache
def block_step(equations: Equations, method: str) -> Native:
    """f(x, u, constants, w, time, h) steps the block x in place; w is a block of process noises."""
    code = Code()
    x, u, constants, w = code.block(), code.array(True), code.array(True), code.block()
    time, h = code.number(True), code.number(True)
    scope = bind(code, equations, constants, time)
    for names, values in ((equations.states, x), (equations.inputs, u), (equations.process_noises, w)):
        scope = scope.bind(names, values.load(len(names)))
    x.store(step(scope, equations, method, h)[0])
    return code.compile()
