"""`uniform`: the same copies of everything, with the paper's delivery."""

from controller.delivery.placement import Placement
from controller.schemes.solved import SolvedScheme, Task


class Uniform(SolvedScheme):
    name = "uniform"
    delivery = "paper"

    def solve(self, task: Task) -> Placement:
        return task.problem.placement(task.problem.uniform())
