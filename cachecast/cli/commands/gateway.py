"""The `gateway` command."""

import contextlib
import signal

from cachecast.cli import output
from cachecast.cli.flags import common, group
from cachecast.cli.fleet_flags import FleetFlags
from cachecast.cli.help import command
from cachecast.gateway.options import GatewayOptions


@command("gateway")
@group("options", GatewayOptions)
@group("fleet", FleetFlags)
@common
def gateway_command(options: GatewayOptions, fleet: FleetFlags, as_json: bool) -> None:
    """Serve the library over HTTP, through the air, until Ctrl-C.

    \b
    Examples:
      cachecast gateway --port 8080
      cachecast gateway --fec --snr-db 20
    """
    for stop in signal.SIGINT, signal.SIGTERM:
        signal.signal(stop, signal.default_int_handler)
    with (
        contextlib.suppress(KeyboardInterrupt),
        fleet.reached() as running,
        running.gateway(insecure=fleet.insecure, **vars(options)) as gateway,
    ):
        if as_json:
            output.say_json({"url": gateway.url})
        else:
            output.say(f"Serving {gateway.url}/files/NAME and {gateway.url}/users/K/NAME until Ctrl-C.")
        while True:
            signal.pause()
