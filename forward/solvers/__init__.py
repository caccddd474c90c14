"""The solvers for each kind of body, and the choice among them."""

import numpy as np

from forward.interface.settings import Settings
from forward.interface.solver import NodeSolver, Solver
from forward.layers.convergence import Refiner
from forward.mesh import PlaneLayers
from forward.pulses.solver import PulsedSolver
from forward.solvers.layers import LayersSolver
from forward.solvers.mesh import MeshSolver
from forward.solvers.series import SeriesSolver
from forward.stages.choice import Layout
from forward.stages.chooser import Chooser


def solver_for(settings: Settings) -> Solver:
    laplace = 2e-3j * np.pi * settings.frequency_mhz
    timing = settings.timing
    body: NodeSolver
    if isinstance(settings.mesh, PlaneLayers):
        judged_at = laplace if timing is None else timing.laplace[0]
        body = LayersSolver(Refiner(settings, judged_at), laplace)
    else:
        body = MeshSolver(Chooser(Layout.of(settings)), laplace)
        if timing is not None and settings.in_series:
            return SeriesSolver(timing, body)
    return body if timing is None else PulsedSolver(timing, body.at(timing.laplace[0]))
