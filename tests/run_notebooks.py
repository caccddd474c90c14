"""Execute the notebooks: `python -m tests.run_notebooks [NOTEBOOK ...] [--keep FOLDER]`.

A notebook that lacks its data prints a line that starts with "Skipped:", and is not counted as run.
Those that ran are kept with their output and pictures, by default where the site finds them.
"""

import argparse
import base64
import os
import re
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError
from traitlets.config import Config

ROOT = Path(__file__).resolve().parents[1]


def execute(path, keep):
    """Run one notebook in an empty folder. Returns "ran", "skipped" or "FAILED", and why."""
    notebook = nbformat.read(path, as_version=4)
    if any(cell.get("outputs") for cell in notebook.cells):
        return "FAILED", "It is stored with outputs. Clear them."
    with tempfile.TemporaryDirectory() as folder:
        # Where it can, the kernel talks through files and opens no port.
        files = {"transport": "ipc", "ip": f"{folder}/kernel"} if os.name == "posix" else {}
        client = NotebookClient(
            notebook,
            timeout=600,
            coalesce_streams=True,  # or each step of a progress bar is an output of its own
            resources={"metadata": {"path": folder}},
            config=Config({"KernelManager": files}),
        )
        try:
            client.execute()
        except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
            return "FAILED", str(error)
    outputs = [out for cell in notebook.cells for out in cell.get("outputs", [])]
    for out in outputs:
        if excuse := re.search(r"^Skipped: (.*)", out.get("text", ""), re.MULTILINE):
            return "skipped", excuse[1]
    keep.mkdir(parents=True, exist_ok=True)
    nbformat.write(notebook, keep / path.name)
    pictures = filter(None, (out.get("data", {}).get("image/png") for out in outputs))
    for number, picture in enumerate(pictures, 1):
        (keep / f"{path.stem}-{number}.png").write_bytes(base64.b64decode(picture))
    return "ran", ""


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="by default, all")
    parser.add_argument("--keep", type=Path, default=ROOT / "build/notebooks", metavar="FOLDER")
    options = parser.parse_args()
    os.environ.pop("MPLBACKEND", None)  # The kernel must draw inline, as it does for a user.
    os.environ.setdefault("CIRCLE_SPEC", str(ROOT.parent / "shared/data/nirfast/circle_spec"))
    os.environ.setdefault("HEAD_DATA", str(ROOT.parent / "shared/data"))
    paths = options.notebooks or sorted((ROOT / "notebooks").glob("*.ipynb"))
    counts = Counter()
    for path in paths:
        start = time.perf_counter()
        outcome, reason = execute(path, options.keep)
        seconds = time.perf_counter() - start
        print(f"{path.name}: {outcome} ({seconds:.0f} s) {reason}".rstrip(), flush=True)
        counts[outcome] += 1
    print(f"{counts['ran']} ran, {counts['skipped']} lacked their data, {counts['FAILED']} failed.")
    return int(counts["FAILED"] > 0 or not counts["ran"])


if __name__ == "__main__":
    sys.exit(main())
