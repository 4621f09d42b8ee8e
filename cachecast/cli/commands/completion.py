"""The command that sets up a shell's completion."""

import click
from click.shell_completion import get_completion_class

from cachecast.cli.help import command


@command("completion")
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
def completion_command(shell: str) -> None:
    """Print the script that completes commands and options in a shell.

    \b
    Example:
      eval "$(cachecast completion bash)"
    """
    completer = get_completion_class(shell)
    assert completer
    root = click.get_current_context().find_root().command
    click.echo(completer(root, {}, "cachecast", "_CACHECAST_COMPLETE").source())
