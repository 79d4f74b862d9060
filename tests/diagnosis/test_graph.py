import numpy as np
import pytest
import sympy as sp

from hac.bond_graphs.graph import BondGraph
from hac.errors import InputError


def real(names):
    return sp.symbols(names, real=True)


def same(a, b):
    return sp.simplify(a - b) == 0


def test_circuit_obeys_kirchhoff(circuit):
    u, R, L, C, p, q, i, v, di, dv = real("u R L C p_L q_C i v i_dot v_dot")
    simulation = circuit.equations()
    assert simulation.rates == {p: u - R * p / L - q / C, q: p / L}
    assert simulation.outputs == {"i": p / L, "v": q / C}
    relations = circuit.relations()
    assert same(relations["r_i"].residual, u - R * i - L * di - v)
    assert same(relations["r_v"].residual, i - C * dv)
    assert same(relations["r_i"].threshold, 0.05 * abs(R * i) + 0.1 * abs(L * di))
    assert relations["r_v"].uncertain == {("C",): -real("delta_C") * C * dv}
    assert same(relations["r_i"].observation("R"), (R - real("R_n")) * i)


def test_causality_turns_from_integral_to_derivative(circuit):
    assert circuit.causality()["loop", "L"] == "loop"
    assert circuit.causality()["node", "C"] == "C"
    assert circuit.causality(diagnosis=True)["loop", "L"] == "L"
    assert circuit.causality(diagnosis=True)["node", "v"] == "v"


def test_tanks_conserve_volume(tanks):
    inflow, k1, k2, A1, A2, h1, h2, dh1, dh2 = real("inflow k1 k2 A1 A2 h1 h2 h1_dot h2_dot")
    between = k1 * sp.sign(h1 - h2) * sp.sqrt(abs(h1 - h2))
    relations = tanks.relations()
    assert same(relations["r_h1"].residual, inflow - A1 * dh1 - between)
    assert same(relations["r_h2"].residual, between - A2 * dh2 - k2 * sp.sqrt(abs(h2)))
    table = tanks.signatures()
    assert table.loc["k1"].tolist()[:3] == [True, True, True]
    assert table.loc["k2"].tolist() == [False, True, True, False]
    assert table.loc["inflow"].tolist() == [True, False, True, False]


def ladder(stages, detectors):
    """An RC ladder fed by a voltage, with voltmeters on some of its nodes."""
    graph = BondGraph()
    graph.effort_source("u")
    for k in range(stages):
        graph.one_junction(f"branch{k}")
        graph.zero_junction(f"node{k}")
        graph.resistor(f"R{k}", 1.0 + k, uncertainty=0.1)
        graph.capacitor(f"C{k}", 0.5 + k)
        graph.bond(f"node{k - 1}" if k else "u", f"branch{k}", [f"R{k}", f"node{k}"])
        graph.bond(f"node{k}", f"C{k}")
        if k in detectors:
            graph.effort_detector(f"v{k}")
            graph.bond(f"v{k}", f"node{k}")
    return graph


@pytest.mark.parametrize("detectors", [{0}, {1}, {2}, {0, 2}, {0, 1, 2}])
def test_relations_vanish_on_the_state_equations_wherever_the_detectors_are(detectors):
    graph = ladder(3, detectors)
    simulation = graph.equations()
    for relation in graph.relations().values():
        known = {}
        for signal, (name, order) in relation.signals.items():
            known[signal] = simulation.outputs.get(name, signal)
            for _ in range(order):
                known[signal] = sum(known[signal].diff(x) * rate for x, rate in simulation.rates.items())
        assert same(relation.residual.xreplace(known), 0)
        assert all(same(rate.xreplace(known), simulation.rates[x]) for x, rate in relation.states.items())


def test_an_algebraic_loop_gives_the_voltage_divider():
    graph = BondGraph()
    graph.effort_source("u")
    graph.resistor("R1", 1.0, uncertainty=0.1)
    graph.resistor("R2", 3.0, uncertainty=0.1)
    graph.one_junction("series")
    graph.zero_junction("tap")
    graph.effort_detector("v")
    graph.bond("u", "series", ["R1", "tap"])
    graph.bond("tap", ["R2", "v"])
    u, R1, R2 = real("u R1 R2")
    assert same(graph.equations().outputs["v"], u * R2 / (R1 + R2))
    # Dividing by R makes its lower bound the worse one.
    threshold = graph.relations()["r_v"].threshold.subs({u: 4, graph["v"]: 3, R1: 1, R2: 3})
    assert float(threshold) == pytest.approx(2 * (1 / 0.9 - 1))


def test_geared_inertias_add_up_and_twin_detectors_check_each_other():
    graph = BondGraph()
    graph.effort_source("torque")
    graph.inertia("J1", 1.0)
    graph.inertia("J2", 2.0)
    graph.transformer("n", 0.5)
    graph.one_junction("fast", "slow")
    graph.flow_detector("w1")
    graph.flow_detector("w2")
    graph.bond("torque", "fast", "n", "slow", ["J2", "w2"])
    graph.bond("fast", ["J1", "w1"])
    torque, J1, J2, n, w1, w2 = real("torque J1 J2 n w1 w2")
    (rate,) = graph.equations().rates.values()
    assert same(rate / J1, torque / (J1 + n**2 * J2))
    assert same(graph.relations()["r_w2"].residual, n * w1 - w2)


def test_a_parameter_behind_a_state_has_no_observation_equation():
    relation = ladder(2, {0}).relations()["r_v0"]
    with pytest.raises(InputError, match="no observation equation for 'C1'"):
        relation.observation("C1")
    with pytest.raises(InputError, match="does not see 'R7'"):
        relation.observation("R7")


@pytest.mark.parametrize(
    ("bonds", "message"),
    [
        ([(["u1", "u2"], "hub", "R")], "0-junction 'hub': 'u1' and 'u2' each set its effort"),
        ([(["i1", "i2"], "hub")], "0-junction 'hub': nothing sets its effort"),
        ([(["i1", "i2"], "ring", "R")], "1-junction 'ring': 'i1' and 'i2' each set its flow"),
        ([("u1", "hub")], "0-junction 'hub' is bonded to effort source 'u1', but needs at least two"),
        ([("u1", "ring", ["R", "v"])], "1-junction 'ring', but belongs on a 0-junction"),
        ([(["u1", "R"], "ring")], "between 1-junction 'ring' and resistor 'R' must point into 'R'"),
        ([("u1", "ring", "Rr")], "1-junction 'ring': unknown element 'Rr'"),
        ([("u1", "ring", ["R", "R"])], "'ring' and resistor 'R' are bonded twice"),
        ([("u1", "gear", "u2")], "conflict at transformer 'gear'"),
        ([(["u1", "i1"], "gear")], "one bond that points in and one that points out"),
        ([("u1", "hub", ["C", "R"])], "capacitor 'C' is driven directly by the input 'u1'"),
        ([("i1", "ring", "valve")], r"resistor 'valve' the other way round. Give it effort="),
        ([("u1", "ring", ["valve", "R"])], "algebraic loop through .*1-junction 'ring'"),
    ],
)
def test_a_malformed_graph_is_refused_by_name(bonds, message):
    graph = BondGraph()
    makers = {
        "u1": graph.effort_source,
        "u2": graph.effort_source,
        "i1": graph.flow_source,
        "i2": graph.flow_source,
        "hub": graph.zero_junction,
        "ring": graph.one_junction,
        "v": graph.effort_detector,
        "R": lambda name: graph.resistor(name, 1.0),
        "C": lambda name: graph.capacitor(name, 1.0),
        "gear": lambda name: graph.transformer(name, 2.0),
        "valve": lambda name: graph.resistor(name, flow=sp.tanh),
    }
    for chain in bonds:
        graph.bond(*chain)
    for name in dict.fromkeys(name for bond in graph.bonds for name in bond if name in makers):
        makers[name](name)
    with pytest.raises(InputError, match=message):
        graph.equations()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda g: g.resistor("R", 1.0, uncertainty=10), "fraction below 1"),
        (lambda g: g.resistor("R", np.nan), "finite number"),
        (lambda g: g.resistor("R"), "either a value or a law"),
        (lambda g: g.inertia("J", 0), "cannot be 0"),
        (lambda g: g.resistor("R", flow=np.sqrt), "SymPy functions"),
        (lambda g: g.resistor("R", flow=lambda e: e * sp.Symbol("k")), "unknown symbol 'k'"),
        (lambda g: g.resistor("R", 2 * g.parameter("k", 1), uncertainty=0.1), "put the uncertainty on"),
        (lambda g: g.zero_junction("a", "a"), "is taken by"),
    ],
)
def test_a_bad_element_is_refused(build, message):
    with pytest.raises(InputError, match=message):
        build(BondGraph())
