from dataclasses import astuple

import numpy as np
import pytest
from scipy import stats

import hac
from hac.native.code import LANES
from hac.native.random import draw, new_keys, normals, stream


@pytest.fixture(scope="module")
def block():
    out = np.zeros((40_001, LANES))
    normals(new_keys(stream(0, "test")), out)
    return out


def test_normals_follow_the_normal_law_into_the_tails(block):
    z = block.ravel()
    assert stats.kstest(z, "norm").pvalue > 1e-3
    assert abs(z.var() - 1) < 4 * np.sqrt(2 / z.size)
    assert abs(stats.kurtosis(z)) < 4 * np.sqrt(24 / z.size)
    for sigmas in (3, 4):
        assert stats.binomtest(int(np.sum(abs(z) > sigmas)), z.size, 2 * stats.norm.sf(sigmas)).pvalue > 1e-3


@pytest.mark.parametrize("power", [1, 2])
def test_normals_are_independent_along_and_across_streams(block, power):
    z = block**power
    for a, b in ((z[:-1], z[1:]), (z[:-2], z[2:]), (z[:, :-1], z[:, 1:])):
        assert abs(np.corrcoef(a.ravel(), b.ravel())[0, 1]) < 4 / np.sqrt(a.size)


def drawn(law, white=False, h=1.0):
    out = np.zeros((400, LANES))
    draw(np.array([[law.code, *astuple(law), law.mean, 1.0, white]]), new_keys(stream(1, law)), out, h)
    return out.ravel()


@pytest.mark.parametrize(
    ("law", "reference"),
    [
        (hac.Normal(2, 3), stats.norm(2, 3)),
        (hac.Uniform(-1, 4), stats.uniform(-1, 5)),
        (hac.LogNormal(0.5, 0.7), stats.lognorm(0.7, scale=np.exp(0.5))),
        (hac.Gamma(0.3, 2), stats.gamma(0.3, scale=2)),
        (hac.Gamma(5, 2), stats.gamma(5, scale=2)),
        (hac.Weibull(1.5, 3), stats.weibull_min(1.5, scale=3)),
    ],
)
def test_each_law_agrees_with_scipy(law, reference):
    assert (law.mean, law.std) == pytest.approx((reference.mean(), reference.std()))
    assert law.inverse_cdf(0.1) == pytest.approx(reference.ppf(0.1))
    assert stats.kstest(drawn(law), reference.cdf).pvalue > 1e-3
    assert stats.kstest(law.sample(stream(2, law), 5000), reference.cdf).pvalue > 1e-3


def test_white_noise_adds_up_to_a_wiener_or_a_gamma_process():
    for law, reference in ((hac.Normal(1, 2), stats.norm(1, 2)), (hac.Gamma(2, 3), stats.gamma(2, scale=3))):
        over_unit_time = drawn(law, white=True, h=0.1).reshape(10, -1).sum(axis=0) * 0.1
        assert stats.kstest(over_unit_time, reference.cdf).pvalue > 1e-3
