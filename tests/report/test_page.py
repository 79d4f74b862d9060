import base64
import re
from xml.etree import ElementTree

import pytest

from hac.report import style
from hac.report.page import Chart, Section, page


@pytest.mark.parametrize(
    "name", [style.label("wear\x00\x0bdepth\x1b\udc80\uffff"), "wear\x01\x0bdepth"], ids=["label", "raw"]
)
def test_a_chart_is_sound_svg_whatever_its_names_hold(name):
    html = page("title", ["outcome"], [Section("part", charts=[Chart("", lambda ax: ax.set_xlabel(name))])])
    svg = ElementTree.fromstring(base64.b64decode(re.search(r"base64,([\w+/=]+)", html)[1]))
    assert "wear  depth" in "".join(svg.itertext())
