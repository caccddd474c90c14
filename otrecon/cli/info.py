"""`otrecon info`: what a saved file holds."""

import json
from argparse import Namespace
from pathlib import Path
from typing import Any

from inverse.result import Result
from otrecon.io.archive import archive_versions
from otrecon.io.store import load


def add_commands(commands: Any) -> None:
    parser = commands.add_parser("info", help="show a saved file's settings and versions")
    parser.add_argument("file", type=Path)
    parser.set_defaults(command=run)


def run(options: Namespace) -> None:
    saved = load(options.file)
    print(saved)
    if isinstance(saved, Result):
        print(saved.message, saved.mesh, saved.probe, saved.medium, "Settings:", sep="\n")
        for name, value in saved.settings.items():
            print(f"  {name} = {json.dumps(value, default=str)}")
    versions = archive_versions(options.file)
    print("Written with", ", ".join(f"{name} {version}" for name, version in versions.items()))
