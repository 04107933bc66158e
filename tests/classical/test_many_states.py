"""Many discrete states cost little more than their nodes, and give the same numbers."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import tensorflow as tf

import mfgsolve as mfg
from mfgsolve.classical.economy_checks import check_primitives
from mfgsolve.classical.stationary.grid_choice import make_grid
from mfgsolve.equations.records import AgentState
from mfgsolve.equations.transcripts import Transcript, undifferentiated
from tests import gallery, published


def agents_of(economy):
    compiled = check_primitives(economy)
    grid, exogenous = make_grid(compiled, [np.linspace(0.1, 9, 5)]), np.array([[-0.01], [0.0], [0.004]])
    assumed = np.tile([5.0, 0.9][: compiled.moment_count], (3, 1))
    return compiled, grid, compiled.agents(grid, exogenous, compiled.prices(exogenous, assumed))


@pytest.mark.parametrize(
    "economy",
    [published.SequenceKrusellSmith(), published.DenHaanJuddJuillard(), gallery.Search(), gallery.PerpetualYouth()],
    ids=["a fixed chain", "rates that move", "chosen rates", "deaths"],
)
def test_a_grid_gives_what_its_points_give_one_by_one(economy):
    (compiled, grid, agents), rng = agents_of(economy), np.random.default_rng(0)
    slope, values = rng.uniform(0.5, 2, (3, grid.size, 1)), grid.by_state(rng.normal(size=(3, grid.size)))
    control = compiled.respond(agents, slope, -slope)[0]
    tensors = AgentState(*map(tf.constant, agents))
    events = compiled.primitives.events(tensors, tf.constant(np.repeat(values, grid.states, 1)))
    flow = compiled.primitives.flow(tf.constant(control), tensors)
    for ours, theirs in zip((*compiled.flow(agents, control), *compiled.events(agents, values)), (*flow, *events)):
        assert ours == pytest.approx(theirs.numpy(), rel=1e-12)


def test_a_fixed_chain_is_held_once_for_all_aggregate_states_and_calls():
    compiled, grid, agents = agents_of(published.SequenceKrusellSmith())
    first, second = (compiled.events(agents, grid.by_state(np.ones((3, grid.size)))).rates for _ in range(2))
    assert np.shares_memory(first[0], second[2])


@pytest.mark.parametrize("exponent", [0.0, 1.0, 2.0, 3.0, -1.0, 0.5, -0.37])
def test_quick_powers_are_the_usual_ones(exponent):
    x = tf.constant([-2.5, -1.0, 0.0, 1e-30, 0.7, 1.0, 1e9, np.inf], tf.float64)[None, :, None]
    transcript = Transcript(lambda base: base**exponent, (x,))
    with undifferentiated():
        quick = transcript([x], {})
    assert quick.numpy() == pytest.approx(transcript([x], {}).numpy(), rel=1e-13, nan_ok=True)


@pytest.mark.slow
def test_twenty_incomes_respond_as_seven_of_the_same_process_do():
    few, many = (mfg.linear_response(published.SequenceKrusellSmith(count=n), horizon=32, dt=1) for n in (7, 20))
    assert few["K"][published.QUARTERS] == pytest.approx(published.RESPONSE, rel=4e-3)
    assert many["K"] == pytest.approx(few["K"], abs=0.03 * few["K"].max())


def test_figures_shade_many_states_and_name_five_but_sum_their_distribution():
    rest = mfg.stationary_equilibrium(published.SequenceKrusellSmith(count=12))
    ax = mfg.plots.policy(rest)
    assert len({line.get_color() for line in ax.lines}) == 12
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [f"state {j}" for j in (0, 3, 6, 8, 11)]
    (everyone,) = mfg.plots.distribution(rest, cumulative=True).lines
    assert everyone.get_ydata()[-1] == pytest.approx(1)
    plt.close("all")


def test_wealth_shares_are_those_of_the_lorenz_curve_of_a_uniform_distribution():
    wealth = mfg.Distribution(np.linspace(0, 2, 2001), np.full(2001, 1 / 2001))
    table = wealth.wealth_shares()
    assert list(table.index) == ["0-50%", "50-90%", "90-99%", "99-100%"]
    assert table["share"].to_numpy() == pytest.approx(np.diff(np.array([0, 0.5, 0.9, 0.99, 1]) ** 2), rel=1e-3)
    assert table["mean"].to_numpy() == pytest.approx([0.5, 1.4, 1.89, 1.99], rel=1e-3)
    for cuts in ([0.9, 0.5], [50, 90], [0, 0.5]):
        with pytest.raises(mfg.ParameterError, match="rising shares"):
            wealth.wealth_shares(cuts)
