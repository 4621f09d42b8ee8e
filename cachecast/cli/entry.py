"""Where the command starts. Loading the rest takes a moment, in which Ctrl-C must not print a traceback."""

import os
import signal


def main() -> None:
    usual = signal.getsignal(signal.SIGINT)
    if usual is signal.default_int_handler:
        signal.signal(signal.SIGINT, lambda *_: os._exit(130))
    from cachecast.cli.main import main as run

    signal.signal(signal.SIGINT, usual)
    run()
