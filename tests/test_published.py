"""The published economies meet the targets of their sources, by finite differences."""

import numpy as np
import pytest

import mfgsolve as mfg
from mfgsolve.cli.commands import economy_class
from tests import published, puzzles


def test_krusell_smith_has_its_targets():
    rest = mfg.stationary_equilibrium(mfg.published.SequenceKrusellSmith())
    assert rest["K"] == pytest.approx(published.K, rel=2e-3)
    assert (rest["Y"], rest["r"]) == pytest.approx((1, 0.01), rel=1e-2)


@pytest.mark.slow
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


@pytest.mark.slow
def test_guerrieri_and_lorenzoni_have_their_rates_and_output_and_the_debt_of_short_periods():
    # The source's figures, before and after the crunch, as a replication stores them.
    for limit, r, output in ((1.6043, 0.00625, 0.41738), (0.8983, 0.00375, 0.41667)):
        rest = mfg.stationary_equilibrium(mfg.published.GuerrieriLorenzoni(limit=limit))
        assert rest["r"] == pytest.approx(r, rel=0.012) and rest["Y"] == pytest.approx(output, rel=3e-3)
    rest = mfg.stationary_equilibrium(mfg.published.GuerrieriLorenzoni())
    assert {name: rest[name] for name in puzzles.CREDIT} == pytest.approx(puzzles.CREDIT, rel=5e-3)


def test_a_crunch_in_six_quarters_cannot_be_paid():
    with pytest.raises(mfg.ParameterError, match=r"well over 6\.\d"):
        mfg.reform(mfg.published.GuerrieriLorenzoni(), {"limit": 0.8983}, phase_in=6, dt=1)


@pytest.mark.extended
def test_a_crunch_in_nine_makes_the_rate_undershoot_while_bonds_clear():
    path = mfg.reform(mfg.published.GuerrieriLorenzoni(), {"limit": 0.8983}, horizon=12, phase_in=9, dt=1)
    assert path["r"][:5].max() < -0.001 and 0.002 < path["r"][9:].min() < path["r"].max() < 0.00375
    assert path["mean_b"] == pytest.approx(2.6712, rel=1e-3)


@pytest.mark.slow
def test_khan_and_thomas_agree_with_policy_iteration():
    # By policy iteration on 15 x 800 nodes, which is good to about 1%.
    rest = mfg.stationary_equilibrium(mfg.published.KhanThomas())
    assert [rest[name] for name in "CKY"] == pytest.approx([0.41715, 1.02548, 0.5042], rel=3e-3)
    assert rest["frequency"] == pytest.approx(0.22025, rel=0.015)


@pytest.mark.extended
def test_money_in_golosov_and_lucas_moves_consumption_for_under_a_quarter():
    economy = mfg.published.GolosovLucas()
    response, rest = mfg.linear_response(economy, horizon=2, dt=0.25), mfg.stationary_equilibrium(economy)
    assert response["C"][0] == pytest.approx(rest["C"] / economy.gamma, rel=0.01)
    assert np.abs(response["C"][4:]).max() < 0.05 * response["C"][0]


@pytest.mark.extended
def test_kaplan_moll_and_violantes_households_have_about_their_hours_and_liquid_wealth():
    rest = mfg.stationary_equilibrium(mfg.published.KaplanMollViolante())
    output = 1.814 / (0.9 * 0.67) * rest["N"]
    assert rest["B"] / (4 * output) == pytest.approx(0.2, abs=0.03) and output == pytest.approx(1.7, rel=0.03)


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
        ("GuerrieriLorenzoni", "limit", -1.0),
        ("GolosovLucas", "elasticity", 0.5),
        ("KhanThomas", "labor_share", 0.8),
        ("KaplanMollViolante", "exponent", 0.4),
    ],
)
def test_a_senseless_parameter_is_refused_by_name(name, field, value):
    with pytest.raises(mfg.ParameterError, match=field):
        getattr(mfg.published, name)(**{field: value})
