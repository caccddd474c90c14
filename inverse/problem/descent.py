"""The best point and tuning so far. Their surprise only ever falls, so no fit can cycle."""

from inverse.problem.objective import Point, Problem, Tuning
from inverse.problem.plan import Plan


class Descent:
    """A new tuning changes the objective, and so takes over only at a point that shows it to be
    likelier than the best so far. Under one tuning, surprise and objective fall together."""

    def __init__(self, problem: Problem, point: Point, tuning: Tuning) -> None:
        self._problem = problem
        self.point = point
        self.tuning = tuning
        self.surprise = problem.surprise(point, tuning)

    def could_gain(self, plan: Plan) -> bool:
        """Whether a plan, if light were linear, would end below the best so far."""
        fall = 2 * plan.promise(plan.target) / self._problem.alpha
        return self._problem.surprise(plan.linear.point, plan.tuning) - fall < self.surprise

    def offer(self, point: Point, tuning: Tuning) -> bool:
        """Keep the point, under this tuning or the present one, if it is better. Says if it was."""
        before = self.surprise
        for candidate in (self.tuning, tuning):
            surprise = self._problem.surprise(point, candidate)
            if surprise < self.surprise:
                self.point = point
                self.tuning = candidate
                self.surprise = surprise
        return self.surprise < before
