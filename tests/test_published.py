"""The published economies meet the targets of their sources, by finite differences."""

import pytest

import mfgsolve as mfg
from mfgsolve.cli.commands import economy_class
from tests import published


def test_krusell_smith_has_its_targets():
    rest = mfg.stationary_equilibrium(mfg.published.SequenceKrusellSmith())
    assert rest["K"] == pytest.approx(published.K, rel=2e-3)
    assert (rest["Y"], rest["r"]) == pytest.approx((1, 0.01), rel=1e-2)


def test_hank_has_its_targets_and_its_response():
    economy = mfg.published.SequenceHank()
    rest, response = mfg.stationary_equilibrium(economy), mfg.linear_response(economy, "monetary", 4, dt=1)
    assert (rest["Y"], rest["r"]) == pytest.approx((1, 0.004932), rel=2e-2)
    assert rest["C"] == pytest.approx(rest["Y"], rel=1e-4)
    for name, right in published.MONETARY.items():
        assert response[name][2:] == pytest.approx(right[1:], rel=0.02)
        # The stored figures have not converged close to the impact.
        assert response[name][1] == pytest.approx(right[0], rel=0.03)


@pytest.mark.parametrize(("z", "unemployment"), [(-0.01, 0.1), (0.01, 0.04)])
def test_den_haans_regimes_tend_to_his_unemployment_and_pay_for_it(z, unemployment):
    economy = mfg.published.DenHaanJuddJuillard()
    rest = mfg.stationary_equilibrium(economy, z=z)
    assert rest["unemployment"] == pytest.approx(unemployment)
    assert rest["C"] + economy.delta * rest["K"] == pytest.approx(rest["Y"], rel=1e-4)


@pytest.mark.parametrize("name", mfg.published.__all__)
def test_the_command_knows_each(name):
    assert economy_class(name) is getattr(mfg.published, name)


@pytest.mark.parametrize(
    ("name", "field", "value"),
    [
        ("SequenceKrusellSmith", "count", 1),
        ("SequenceKrusellSmith", "persistence", 1.0),
        ("SequenceHank", "markup", 0.2),
        ("DenHaanJuddJuillard", "benefit", -0.1),
    ],
)
def test_a_senseless_parameter_is_refused_by_name(name, field, value):
    with pytest.raises(mfg.ParameterError, match=field):
        getattr(mfg.published, name)(**{field: value})
