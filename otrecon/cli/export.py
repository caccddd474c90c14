"""`otrecon export`: a saved result as a picture, or for ParaView."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from forward.support.errors import InputError
from inverse.result import Result
from otrecon.brain.series import BrainSeries, is_by_condition
from otrecon.io.store import load
from otrecon.io.vtu import result_fields, write_vtu
from otrecon.plots import save_plot
from otrecon.support import require_replaceable

_PICTURES = (".png", ".svg", ".pdf")


def add_commands(commands: Any) -> None:
    parser = commands.add_parser(
        "export",
        help="draw a saved result, or write it for ParaView",
        usage="otrecon export file output [--quantity NAME ...]",
    )
    parser.add_argument("file", type=Path, help="a result's .npz")
    parser.add_argument("output", type=Path, help=f"a {', '.join(_PICTURES)} or .vtu file")
    parser.add_argument(
        "--quantity", nargs="+", metavar="NAME", help="such as mua, HbO, HbT or StO2"
    )
    parser.set_defaults(command=run)


def run(options: Namespace) -> None:
    output = options.output
    suffix = output.suffix.lower()
    if suffix not in (*_PICTURES, ".vtu"):
        raise InputError(f"{output} must end in {', '.join(_PICTURES)} or .vtu.")
    require_replaceable([output], [options.file], True, "result")
    result = load(options.file)
    is_brain = isinstance(result, BrainSeries) or is_by_condition(result)
    if not (is_brain or isinstance(result, Result)):
        raise InputError(f"{options.file} holds a {type(result).__name__}; expected a result.")
    if suffix == ".vtu" and is_brain:
        if options.quantity:
            raise InputError("A .vtu file of the cortex holds all its maps. Drop --quantity.")
        write_vtu(output, result)
    elif suffix == ".vtu":
        write_vtu(output, result.mesh, **result_fields(result, options.quantity))
    else:
        save_plot(output, result, quantity=options.quantity)
    print(f"Wrote {output}")
