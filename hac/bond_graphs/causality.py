"""Which end of each bond sets the effort: the sequential causality assignment procedure.

Sources come first, then detectors, then the stores in their preferred causality, then the resistors.
Each choice spreads through the junctions, and one that leads to a conflict is taken back.

A simulation prefers integral causality. Diagnosis prefers derivative causality, which needs no initial
conditions, and turns each detector into a source of what it measured (Jha et al., 2017, section 7.2.3).
"""

from collections.abc import Collection, Mapping, Sequence

from hac.bond_graphs.elements import DETECTORS, JUNCTIONS, STORES, TWO_PORTS, Bond, Element
from hac.errors import InputError

#: For each bond, the name of the end that sets its effort. The other end sets its flow.
Causality = dict[Bond, str]


def assign(
    elements: Mapping[str, Element],
    bonds: Sequence[Bond],
    diagnosis: bool = False,
    integral: Collection[str] = (),
) -> Causality:
    """A complete causality. The stores named in `integral` prefer that causality even in a diagnosis."""
    ports = {name: [bond for bond in bonds if name in bond] for name in elements}
    causality: Causality = {}
    choices: list[tuple[int, Bond, str]] = []
    for element in elements.values():
        if element.kind in JUNCTIONS + TWO_PORTS:
            continue
        (bond,) = ports[element.name]
        rank, sets_effort = _preference(element, diagnosis, integral)
        setter = element.name if sets_effort else other_end(bond, element.name)
        if rank:
            choices.append((rank, bond, setter))
        elif causality.setdefault(bond, setter) != setter:
            raise InputError(f"{elements[bond[0]]} and {elements[bond[1]]} both set the same variable")
    choices.sort(key=lambda choice: choice[0])
    wishes = [(bond, setter) for _, bond, setter in choices] + [(bond, bond[0]) for bond in bonds]

    def complete(causality: Causality) -> Causality:
        while any(_spread(element, ports[name], causality) for name, element in elements.items()):
            pass
        for bond, setter in wishes:
            if bond not in causality:
                try:
                    return complete({**causality, bond: setter})
                except InputError:
                    return complete({**causality, bond: other_end(bond, setter)})
        return {bond: causality[bond] for bond in bonds}

    return complete(causality)


def other_end(bond: Bond, name: str) -> str:
    """The element that `bond` joins to `name`."""
    return bond[bond[0] == name]


def _preference(element: Element, diagnosis: bool, integral: Collection[str]) -> tuple[int, bool]:
    """The element's turn to choose (0 if it has no choice), and whether it would set the effort."""
    if element.kind in ("Se", "Sf"):
        return 0, element.kind == "Se"
    if element.kind in DETECTORS:
        return (1, element.kind == "De") if diagnosis else (0, element.kind == "Df")
    one_way = element.law is None or element.inverse is None
    if element.kind in STORES:
        integrates = not diagnosis or element.name in integral or element.inverse is None
        return 2 if integrates else 4, (element.kind == "C") == integrates
    return 3 if one_way else 5, element.law is not None


def _spread(element: Element, ports: list[Bond], causality: Causality) -> bool:
    """Apply one element's constraint to its free bonds. True if any was assigned."""
    name = element.name
    sets_effort = {bond: causality[bond] == name for bond in ports if bond in causality}
    free = [bond for bond in ports if bond not in causality]
    if element.kind in TWO_PORTS and sets_effort:
        first, *second = sets_effort.values()
        wanted = first if element.kind == "GY" else not first
        if second and second[0] != wanted:
            sides = " and ".join(repr(other_end(bond, name)) for bond in ports)
            raise InputError(f"causal conflict at {element}: {sides} both impose its variables")
    elif element.kind in JUNCTIONS:
        # One neighbour, on the strong bond, imposes the variable that the junction shares.
        common, strong = ("effort", False) if element.kind == "0" else ("flow", True)
        imposing = [repr(other_end(bond, name)) for bond in sets_effort if sets_effort[bond] == strong]
        if len(imposing) > 1:
            raise InputError(f"causal conflict at {element}: {' and '.join(imposing)} each set its {common}")
        if not imposing and not free:
            raise InputError(f"causal conflict at {element}: nothing sets its {common}. Add an R, C or I")
        if not imposing and len(free) > 1:
            return False
        wanted = strong != bool(imposing)
    else:
        return False
    causality.update({bond: name if wanted else other_end(bond, name) for bond in free})
    return bool(free)
