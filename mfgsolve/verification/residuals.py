"""The master equation at points that training has not seen."""

from __future__ import annotations

import numpy as np

from mfgsolve.equations.records import AggregateState
from mfgsolve.master_equation.recursive_equilibrium import RecursiveEquilibrium
from mfgsolve.master_equation.stencil import Batch
from mfgsolve.samplers.static import Uniform
from mfgsolve.samplers.stops import after_stops
from mfgsolve.training.options import Training
from mfgsolve.training.steps import CompiledSteps, PointSteps
from mfgsolve.training.stops import objective_for

#: The fresh points at which the residual is measured.
POINTS = 16_384
#: Functions that evaluate the equation by tapes, and the shape of their batches.
Evaluator = tuple[CompiledSteps, tuple[int, int]]


class Residuals:
    """Evaluates the master equation on batches of one shape, by training's functions or else without compiling it."""

    def __init__(self, equilibrium: RecursiveEquilibrium, evaluator: Evaluator | None = None) -> None:
        self.equilibrium, self.sampler = equilibrium, Uniform().bound(equilibrium.representation)
        # Fewer agents at a time where each brings many jumps of the others with it.
        shape = (32, 64) if equilibrium.representation.size < 50 else (4, 64)
        self.objective = objective_for(equilibrium.temporary, Training())
        self.graphs, self.shape = evaluator or (CompiledSteps(PointSteps(self.objective)), shape)

    def _terms(self, batch: Batch, pace: float) -> dict[str, np.ndarray]:
        baseline = self.equilibrium.baseline
        variables = self.equilibrium.temporary.variables
        (stencil, rows) = self.graphs.at(batch, pace)
        terms, names, axes = rows.terms, baseline.structure.unknowns, batch.x.shape[-1]
        error = self.objective.centred(stencil, terms.residual / baseline.speed / terms.stiffness).numpy()
        size = self.equilibrium.trial.relative(terms.unknowns)[1]
        slope = terms.choice.slope + error @ (np.array(names)[:, None] == np.arange(axes))
        agent = baseline.primitives.utility.valued(stencil.agent, (terms.unknowns + error)[..., -1:])
        return {
            "x": batch.x,
            "state": batch.indicator.argmax(-1),
            "exogenous": batch.exogenous[:, 0],
            "residual": terms.residual,
            "relative": error / size,
            "control": terms.choice.control,
            "moved": baseline.compiled.respond(agent, slope, terms.choice.curvature)[0],
            "aggregate": terms.aggregate,
            "slopes": np.moveaxis(terms.slopes[:axes, ..., 0] / size[..., 0], 0, -1),
            "drifts": rows.conditions.drifts * np.array(variables.forward, float),
            "conditions": rows.conditions.residual / (variables.sizes * baseline.speed),
        }

    def __call__(self, batches: list[Batch], pace: float = 1.0) -> dict[str, np.ndarray]:
        parts = [self._terms(batch, pace) for batch in batches]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def fresh(self) -> dict[str, np.ndarray]:
        """Return the terms at points that are uniform in the states and the shocks."""
        rng = np.random.default_rng([2**31, 7])
        batches = (self.sampler.draw(rng, self.shape) for _ in range(-(-POINTS // (self.shape[0] * self.shape[1]))))
        return self([after_stops(batch, self.equilibrium.simulator, rng) for batch in batches])

    def aggregate_slopes(self, names: list[str]) -> list[np.ndarray]:
        """Return the first unknown's relative slope in each named shock or stock, or in the own state's "mass"."""
        equilibrium, rng, step = self.equilibrium, np.random.default_rng([2**31, 8]), 1e-5
        (exogenous, masses), x = equilibrium.baseline.draw(rng, 32), self.sampler.agents(rng, (32, 32))
        state = np.repeat(rng.integers(equilibrium.grid.states, size=(32, 1)), 32, 1)

        def level(exogenous: np.ndarray, masses: np.ndarray) -> np.ndarray:
            tables = equilibrium.read(x, state, AggregateState(exogenous, masses)).tables
            return equilibrium.trial.relative(np.take_along_axis(tables, state[..., None, None], 2)[:, :, 0])[
                0
            ].numpy()[..., 0]

        units = dict(zip(equilibrium.primitives.moving, np.eye(exogenous.shape[1])))
        moves = [
            (exogenous, masses * np.exp(step * (equilibrium.grid.state == state[:, :1])))
            if name == "mass"
            else (exogenous + step * units[name], masses)
            for name in names
        ]
        return [(level(*move) - level(exogenous, masses)) / step for move in moves]

    def risk_at(self, rest: AggregateState) -> tuple[np.ndarray, np.ndarray]:
        """Return the aggregate term [node, unknown], and the forward-looking variables' drifts, at a steady state.

        A continuum does not drift there. Any drift that the approximation sees is its own error, and is left out so
        that it cannot pass for risk. Among finitely many agents, the drift offsets their jumps, and stays.
        """
        grid = self.equilibrium.grid
        size = self.shape[0] * self.shape[1]
        representation = self.equilibrium.representation
        inner = (
            np.array([axis[[0, -1]] + 0.2 * np.diff(axis)[[0, -1]] * [1, -1] for axis in grid.axes]).reshape(-1, 2).T
        )
        inner = np.clip(inner, *self.equilibrium.baseline.inhabited)
        state = [
            np.repeat(part, self.shape[0], 0)
            for part in (rest.exogenous[None, None], representation.represent(rest.population[None]))
        ]
        chunks = [(start + np.arange(size).reshape(self.shape)) % grid.size for start in range(0, grid.size, size)]
        batches = [Batch(state[0], state[1], np.clip(grid.x[nodes], *inner), grid.indicator[nodes]) for nodes in chunks]
        terms = self(batches, pace=1.0 if representation.others else 0.0)
        return terms["aggregate"].reshape(-1, terms["aggregate"].shape[-1])[: grid.size], terms["drifts"][0]
