"""`uniform`: the same copies of everything, or one of as many top files as fit, with the paper's delivery."""

from controller.delivery.placement import Placement
from controller.schemes.solved import SolvedScheme, Task


class Uniform(SolvedScheme):
    name = "uniform"
    delivery = "paper"
    can_leave_files_out = True

    def solve(self, task: Task) -> Placement:
        return task.problem.placement(task.problem.uniform())
