import itertools

import numpy as np
import pytest
from matplotlib.figure import Figure

import hac
from hac.plants.torsion_bar import TorsionBar


def new_axes():
    return Figure().subplots()


def test_the_drawing_keeps_elements_apart_and_bonds_short():
    graph = TorsionBar.bond_graph
    ax = hac.plot(graph, "diagnosis", ax=new_axes())
    places = {text.get_text(): np.array(text.get_position()) for text in ax.texts}
    assert "SSf" in places
    assert all(
        np.linalg.norm(places[a] - places[b]) > 0.99 for a, b in itertools.combinations(graph.elements, 2)
    )
    assert all(np.linalg.norm(places[a] - places[b]) < 1.5 for a, b in graph.bonds)


def test_a_malformed_graph_is_drawn_under_its_fault():
    graph = hac.BondGraph()
    graph.effort_source("u")
    graph.one_junction("loop")
    graph.bond("u", "loop", "missing")
    assert "1-junction 'loop'" in hac.plot(graph, ax=new_axes()).get_title()


def test_residual_and_alpha_lambda_plots():
    result = hac.run(hac.load("torsion-bar"))
    assert hac.plot(result, "r_w_m", ax=new_axes()).get_ylabel() == "r_w_m (N m)"
    boxes = hac.plot(result, "alpha-lambda", ax=new_axes()).containers[0]
    assert [box.get_center().sum() for box in boxes[-20:]] == pytest.approx([57.81] * 20, abs=0.2)
    with pytest.raises(hac.InputError, match="life that failed"):
        hac.plot(hac.run(hac.load("torsion-bar", {"duration": 25})), "alpha-lambda", ax=new_axes())
