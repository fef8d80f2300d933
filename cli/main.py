"""The `neurodecon` command."""

from importlib import import_module

import click

from neurodecon import __version__, methods

METHODS = tuple(methods.METHODS)
# Each is defined in the module of its name, and listed in this order.
COMMANDS = (*METHODS, "demo", "simulate", "boutiques")


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name.replace("_", "-") not in COMMANDS:
            return None
        name = cmd_name.replace("-", "_")
        return getattr(import_module(f"{__package__}.{name}"), name)


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="neurodecon")
def main() -> None:
    """Recover neural signals from brain recordings.

    \b
    Every method takes a whole BIDS dataset, or single files:
      neurodecon METHOD BIDS_DIR OUT_DIR participant|group [options]
      neurodecon METHOD -i FILE... [-m MASK] [-o PREFIX] [-d OUT_DIR] [options]
    """
