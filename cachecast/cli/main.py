"""The command's entry point, and the one place where errors become exit statuses."""

import io
import os
import re
import sys

import click

import cachecast
from cachecast.cli.commands import Commands
from protocol.errors import FleetError, InputError, Unavailable
from protocol.host.logs import printable


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(cachecast.__version__, "--version", message="cachecast %(version)s")
def cli() -> None:
    """Place files on transmitters by popularity, and prove it by delivering real bytes.

    Options can also come from CACHECAST_* variables or from --config FILE.

    \b
    Examples:
      cachecast demo
      cachecast plan --scenario tv --zipf 0.8
      cachecast up --scenario tv --zipf 0.8 --dashboard
    """


def _joined_lists(arguments: list[str]) -> list[str]:
    """Lets `--boundaries 0 172 665` mean `--boundaries 0,172,665`."""
    joined: list[str] = []
    for argument in arguments:
        if joined[-2:-1] in (["--boundaries"], ["--copies"]) and re.fullmatch(r"[\d.,]+", argument):
            joined[-1] += "," + argument
        else:
            joined.append(argument)
    return joined


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        sys.exit(cli.main(_joined_lists(sys.argv[1:]) or ["--help"], "cachecast", standalone_mode=False) or 0)
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "cachecast"
        advice = " Put a glob in quotes." if "extra argument" in error.message else ""
        status = 2
        message = f"{' '.join(error.format_message().split())}{advice} See `{command} --help`."
    except Unavailable as error:
        # A supervisor restarts a service that failed, but not one that was given bad input.
        status = 1 if sys.argv[1:2] in (["controller"], ["agent"]) else 2
        message = str(error)
    except InputError as error:
        status = 2
        message = str(error)
    except FleetError as error:
        status = 1
        message = str(error)
    except (click.Abort, KeyboardInterrupt):
        sys.exit(130)
    except OSError as error:
        # A path that cannot be used is bad input; a disk that fills up is a failure.
        status = 2 if error.filename else 1
        message = f"{os.fsdecode(error.filename)}: {error.strerror}. Check the path." if status == 2 else str(error)
    click.echo(f"error: {printable(message)}", err=True)
    sys.exit(status)
