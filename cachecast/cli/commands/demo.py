"""`cachecast demo`: plan, fill, deliver, get through noise, follow a change, survive a loss, and cover a town."""

import sys

import click
import numpy as np

import cachecast
from cachecast.cli import output, plan_report, reports
from cachecast.cli.flags import common
from cachecast.cli.help import command
from controller.schemes.registry import SCHEMES

_RECOMMENDED = "fastest"
_SNR_DB = 20
_FILES = 500
_NEW_HITS = 5
_USERS_IN_NOISE = 100
_TOWN_METRES = 500
_ROUNDS_IN_TOWN = 100


@command("demo")
@common
def demo_command(as_json: bool) -> None:
    """See the whole story on a small fleet of real processes.

    \b
    Example:
      cachecast demo
    """

    def step(title: str) -> bool:
        if not as_json:
            click.secho(f"\n{title}", bold=True)
        return not as_json

    network = cachecast.Network(users=200, transmitters=10, tx_cache=0.3, rx_cache=0.2, states=5)
    popularity = cachecast.zipf(_FILES, 1.0)
    plans = {name: cachecast.plan(network, popularity, scheme=name) for name in SCHEMES}
    if step(f"1. Plan {_FILES} files for {network.users} users and {network.transmitters} transmitters"):
        rows = [
            (name, f"{plan.delay:.2f}", f"{plan.airtime and plan.airtime.mean:.2f}") for name, plan in plans.items()
        ]
        output.table("scheme|>delay|>airtime", rows)
    with cachecast.Testbed(network, popularity, scheme=_RECOMMENDED, snr_db=_SNR_DB) as bed:
        if step(f"2. Fill the agents' caches with the plan of {_RECOMMENDED}, for an SNR of {_SNR_DB} dB"):
            output.say(reports.headline(bed.status()))
        delivered = bed.deliver(seed=1)
        if step("3. Deliver a round over the emulated air"):
            reports.show_delivery(delivered, noisy=False)
        noisy = bed.deliver(
            requests=[user.file for user in delivered.users[:_USERS_IN_NOISE]], fec=True, snr_db=_SNR_DB
        )
        if step(f"4. Deliver to {_USERS_IN_NOISE} of the users again, through noise at that SNR"):
            reports.show_delivery(noisy, noisy=True)

        weights = popularity.weights.copy()
        weights[-_NEW_HITS:] = np.median(weights[:_NEW_HITS])
        decision = bed.update(cachecast.Popularity(popularity.names, weights))
        verdict = bed.verify()
        if step(f"5. The {_NEW_HITS} least popular files become hits"):
            reports.show_decision(decision)
            reports.show_verdict(verdict)
        bed.agents["tx-3"].kill()
        degraded = bed.deliver(seed=1)
        if step("6. Kill tx-3, and deliver again"):
            reports.show_delivery(degraded, noisy=False)
    town = cachecast.Topology.standard(network, side=_TOWN_METRES)
    in_town = cachecast.plan(network, popularity, scheme=_RECOMMENDED, topology=town, rounds=_ROUNDS_IN_TOWN)
    if step(f"7. Put the network in a square of {_TOWN_METRES} m, with path loss"):
        output.say(plan_report.holder_gain(in_town))
    if as_json:
        summaries = {name: plan.summary() for name, plan in plans.items()}
        output.say_json(
            {
                "plans": summaries,
                "delivery": delivered,
                "update": decision,
                "verify": verdict,
                "degraded": degraded,
                "noisy": noisy,
                "topology": in_town.summary(),
            }
        )
    sys.exit(0 if delivered.ok and noisy.ok and verdict.ok and degraded.ok else 1)
