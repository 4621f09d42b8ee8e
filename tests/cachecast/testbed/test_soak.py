import os
import random

from tests.helpers import SMALL, eventually


def test_random_kills_among_updates_lose_nothing(cachecast_testbed):
    """`make soak` runs this for much longer."""
    pick, names = random.Random(0), [str(n) for n in range(60)]
    bed = cachecast_testbed(SMALL, dict.fromkeys(names, 1), file_size=50_000, max_rate=7_500_000)
    for _ in range(int(os.environ.get("SOAK_KILLS", 10))):
        popularity = {name: pick.paretovariate(1) for name in names}
        bed.update(popularity, force=True, wait=False)
        victim, served = pick.choice([bed.controller, *bed.agents]), bed.status().served_bytes + pick.randrange(500_000)
        eventually(lambda: (now := bed.status()).converged or now.served_bytes >= served)  # noqa: B023
        victim.restart()
    bed.wait_converged()
    assert "already the best" in bed.update(popularity, force=True).reason
    assert bed.verify().ok
    assert bed.deliver().ok
