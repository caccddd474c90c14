"""The `otrecon` command. Each module adds its own commands to the parser."""

import argparse
import io
import sys
import warnings
from collections.abc import Sequence

from forward.support.errors import InputError
from otrecon._version import __version__
from otrecon.cli import demo, export, info, layers, measured, studies
from otrecon.cli.console import Console
from otrecon.cli.gains import with_gains_spelt_out


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Returns 0, or 1 after a mistake, or 130 after Ctrl-C."""
    parser = argparse.ArgumentParser(
        prog="otrecon",
        description="Optical tomography on the transport equation. Lengths are in mm.",
    )
    parser.add_argument("--version", action="version", version=f"otrecon {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in (demo, measured, layers, studies, export, info):
        module.add_commands(commands)
    for command in commands.choices.values():
        command.allow_abbrev = False  # Or each new option would break somebody's script.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A console may lack a character.
    options = parser.parse_args(with_gains_spelt_out(sys.argv[1:] if argv is None else argv))
    # A study takes the library's own names, as keys.
    renamed = {measured.run: measured.RENAMED, layers.run: layers.RENAMED}.get(options.command)
    options.console = Console(vars(options), renamed) if renamed else Console()
    try:
        with warnings.catch_warnings():
            warnings.showwarning = options.console.warn
            options.command(options)
    except (InputError, OSError, ImportError) as error:
        print(f"otrecon: {options.console.spell(error)}", file=sys.stderr)
        return 1
    except MemoryError:
        print("otrecon: out of memory. Use larger cells or fewer directions.", file=sys.stderr)
        return 1
    except KeyboardInterrupt as interrupt:
        print(f"otrecon: interrupted. {interrupt}".strip(), file=sys.stderr)
        return 130
    return 0
