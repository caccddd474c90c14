"""The solvers for each kind of body, and the choice among them."""

import numpy as np

from forward.interface.settings import Settings
from forward.interface.solver import NodeSolver, Solver
from forward.pulses.solver import PulsedSolver
from forward.solvers.mesh import MeshSolver
from forward.stages.choice import Chooser, Layout


def solver_for(settings: Settings) -> Solver:
    laplace = 2e-3j * np.pi * settings.frequency_mhz
    body: NodeSolver = MeshSolver(Chooser(Layout.on(settings.mesh, settings)), laplace)
    timing = settings.timing
    return body if timing is None else PulsedSolver(timing, body.at(timing.laplace[0]))
