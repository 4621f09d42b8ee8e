"""Where the command starts. Loading the rest takes a moment, in which Ctrl-C must not print a traceback."""

import gc
import os
import signal
import sys


def main() -> None:
    usual = signal.getsignal(signal.SIGINT)
    if usual is signal.default_int_handler:
        signal.signal(signal.SIGINT, lambda *_: os._exit(130))
    # Modules live until the end, so looking for garbage among them only slows a short command.
    gc.disable()
    from cachecast.cli import commands
    from cachecast.cli.main import main as run

    commands.preload(sys.argv[1:2])
    gc.freeze()
    gc.enable()
    signal.signal(signal.SIGINT, usual)
    run()
