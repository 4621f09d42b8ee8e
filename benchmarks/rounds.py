"""Times deliveries by the public API alone, so that any release can run it: python -I rounds.py JSON

Its argument has the `network`, `files`, `zipf`, the `testbed`'s keywords and a list of `deliveries`. Each delivery is
made `repeats` times, and the median time is given.
"""

import json
import statistics
import sys
import time

import cachecast


def timed_deliveries(network, files, zipf, testbed, deliveries, repeats=1):
    with cachecast.Testbed(cachecast.Network(**network), cachecast.zipf(files, zipf), timeout=1800, **testbed) as bed:
        # Agents load NumPy for their first order.
        bed.deliver(requests=[str(rank) for rank in range(1, 21)])
        for options in deliveries:
            times = []
            for _ in range(repeats):
                started = time.perf_counter()
                report = bed.deliver(seed=1, **options)
                times.append(time.perf_counter() - started)
            if not report.ok:
                raise RuntimeError(f"not everything was decoded: {report}")
            figures = ("airtime", "users_at_once", "seconds", "ideal_seconds")
            yield {"took": statistics.median(times)} | {name: getattr(report, name) for name in figures}


if __name__ == "__main__":
    print(json.dumps(list(timed_deliveries(**json.loads(sys.argv[1])))))
