import pytest
import sympy as sp

from hac.bond_graphs.graph import BondGraph


@pytest.fixture(scope="session")
def circuit():
    """A series RLC circuit with an ammeter, and a voltmeter on the capacitor."""
    graph = BondGraph()
    graph.effort_source("u", unit="V")
    graph.resistor("R", 10.0, uncertainty=0.05)
    graph.inertia("L", 0.5, uncertainty=0.1)
    graph.capacitor("C", 0.01, uncertainty=0.2)
    graph.one_junction("loop")
    graph.zero_junction("node")
    graph.flow_detector("i", noise=1e-3)
    graph.effort_detector("v", noise=1e-2)
    graph.bond("u", "loop", ["R", "L", "i", "node"])
    graph.bond("node", ["C", "v"])
    return graph


@pytest.fixture(scope="session")
def tanks():
    """Two tanks in series, with turbulent valves. The efforts are the levels."""
    graph = BondGraph()
    k1, k2 = graph.parameter("k1", 0.5, uncertainty=0.05), graph.parameter("k2", 0.4, uncertainty=0.05)
    graph.flow_source("inflow")
    graph.capacitor("A1", 2.0, uncertainty=0.02, initial=4.0)
    graph.capacitor("A2", 1.0, uncertainty=0.02, initial=1.0)
    graph.resistor("valve", flow=lambda drop: k1 * sp.sign(drop) * sp.sqrt(abs(drop)))
    graph.resistor("outlet", flow=lambda level: k2 * sp.sqrt(abs(level)))
    graph.zero_junction("tank1", "tank2")
    graph.one_junction("pipe")
    graph.effort_detector("h1", noise=1e-3)
    graph.effort_detector("h2", noise=1e-3)
    graph.bond("inflow", "tank1", "pipe", "tank2", ["A2", "outlet", "h2"])
    graph.bond("tank1", ["A1", "h1"])
    graph.bond("pipe", "valve")
    return graph
