"""`otrecon run` and `otrecon examples`."""

from argparse import Namespace
from contextlib import AbstractContextManager, nullcontext
from importlib.resources import files
from pathlib import Path
from typing import Any

from forward.support.checks import choice
from forward.support.errors import InputError
from otrecon.cli.workers import dask_cluster, process_pool
from otrecon.io.writing import atomic_write
from otrecon.study import run_study
from otrecon.study.plan import as_text, plan_study
from otrecon.study.report import Row, columns
from otrecon.study.runner import stored_runs
from otrecon.study.summary import Summary


def add_commands(commands: Any) -> None:
    parser = commands.add_parser("run", help="run or resume a phantom study from a TOML file")
    parser.add_argument("study", type=Path, help="`otrecon examples` lists files to start from")
    parser.add_argument("-o", "--output", type=Path, help="the folder (STUDY-results)")
    parser.add_argument("--check", action="store_true", help="check and list the runs, and stop")
    parser.add_argument("--workers", type=int, metavar="N", help="run in N processes")
    parser.add_argument("--dask", action="store_true", help="run on a local Dask cluster")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on your own Dask cluster")
    parser.set_defaults(command=run)

    parser = commands.add_parser("examples", help="list the example studies, or copy one here")
    parser.add_argument("name", nargs="?", help="the example to copy, as NAME.toml")
    parser.set_defaults(command=examples)


def run(options: Namespace) -> None:
    if options.workers is not None and options.workers < 1:
        raise InputError(f"--workers is {options.workers}; expected 1 or more.")
    if options.scheduler and (options.workers or options.dask):
        raise InputError("--scheduler uses that cluster's workers. Drop --workers and --dask.")
    name, runs = plan_study(options.study)  # Mistakes show before any worker starts.
    if options.check:
        for number, each in enumerate(runs, 1):
            print(f"Run {number}: {each.label or 'no sweep'}")
        return
    folder = options.output or Path(f"{options.study.stem}-results")
    workers: AbstractContextManager = nullcontext()
    if options.dask or options.scheduler:
        workers = dask_cluster(options.scheduler, options.workers)
    elif options.workers:
        workers = process_pool(options.workers)
    try:
        with workers as executor:
            rows = run_study(options.study, folder, executor=executor)
    except KeyboardInterrupt:
        raise KeyboardInterrupt("Finished runs are kept: repeat the command to go on.") from None
    _print_table(rows)
    means = Summary.of(name, rows, runs[0], []).brief()
    if len(means) < len(rows):
        print(f"\nMean ± standard deviation over {', '.join(runs[0].averaged)}:")
        _print_table(means)
        print()
    print(f"Saved {folder / 'table.csv'}, {folder / 'summary.png'} and a picture of each run.")
    print("Every mean and spread is in summary.csv, and the figure also in SVG and PDF.")
    keys = {each.key for each in runs}
    if others := sum(path.stem not in keys for path in stored_runs(folder)):
        print(f"{folder / 'runs'} also keeps {others} earlier runs, which the table does not list.")


def _print_table(rows: list[Row]) -> None:
    hidden = ("study", "beta", "iterations", "result", "picture", "error")
    names = [name for name in columns(rows) if name not in hidden]
    lines = [names, *([as_text(row.get(name, "")) for name in names] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(cell.rjust(width) for cell, width in zip(line, widths, strict=True)))


def examples(options: Namespace) -> None:
    shipped = sorted((files("otrecon.study") / "examples").iterdir(), key=lambda file: file.name)
    texts = {file.name.removesuffix(".toml"): file.read_text("utf-8") for file in shipped}
    if options.name is None:
        for name, text in texts.items():
            print(f"{name:14}{text.splitlines()[0].lstrip('# ')}")
        print("`otrecon examples NAME` copies one to this folder.")
        return
    name = choice(options.name.removesuffix(".toml"), "The example", texts)
    copy = Path(f"{name}.toml")
    if copy.exists() and copy.read_bytes() != texts[name].encode():
        raise InputError(f"{copy} exists, and differs from the example. Rename it first.")
    with atomic_write(copy) as partial:
        partial.write_bytes(texts[name].encode())
    print(f"Wrote {copy}. Run it with: otrecon run {copy}")
