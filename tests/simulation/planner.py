"""A quick stand-in for the solvers. Dealing, pinning, draining and deciding stay the product's own."""

import numpy as np
from msgspec.structs import replace

from controller.delivery.placement import Placement
from controller.evaluation.gain import Gain
from controller.replacement.deployer import Deployer
from controller.replacement.deployment import NO_FIGURES
from controller.replacement.placer import Placer


class BrimPlacer(Placer):
    """Copies follow the weights and fill the caches to the brim, which is the hard case for a migration."""

    def propose(self, weights, current=None, roughly=False):
        if self.least_copies == 0:
            return self.leaving_out(weights)
        spare = (self.mean_copies - self.least_copies) * self.sizes.sum()
        # Some ask for more than there is room for, as a plan for other capacities does.
        spare *= 1.2 if weights.argmax() == 1 else 1
        copies = self.least_copies + weights * spare / (weights @ self.sizes)
        return Placement(np.arange(1, len(weights) + 1), (1.0, *copies.clip(max=self.most_copies).round(9).tolist()))

    propose_nearby = propose

    def leaving_out(self, weights):
        """Whole copies, the most for the top files, until there is no room. The last file is always left out."""
        copies = np.zeros(len(weights))
        room = self.mean_copies * self.sizes.sum()
        for rank, file in enumerate(np.argsort(-weights)[:-1].tolist()):
            copies[file] = min(self.most_copies, 1 + (rank == 0), room // self.sizes[file])
            room -= copies[file] * self.sizes[file]
        return Placement(np.arange(1, len(weights) + 1), (1.0, *copies.tolist()))

    def with_newcomers(self, estimate, current):
        """Any change is worth a move here, so there is nothing left to bring in."""

    def gain(self, estimate, current, proposal, enough):
        differs = float(not np.array_equal(current.file_copies(), proposal.file_copies()))
        return Gain(differs, differs)


class BrimDeployer(Deployer):
    def placer(self):
        return BrimPlacer(**vars(super().placer()))

    def figures(self, placement, weights):
        return replace(
            NO_FIGURES,
            scheme=self.settings.scheme.name,
            mean_file_bytes=self.catalog.sizes.mean().item(),
            copies=list(placement.copies[1:]),
        )
