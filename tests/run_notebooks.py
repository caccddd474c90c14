"""Execute the notebooks: `python -m tests.run_notebooks [NOTEBOOK ...] [--keep FOLDER]`."""

import argparse
import base64
import os
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError
from traitlets.config import Config

ROOT = Path(__file__).resolve().parents[1]


def execute(path, keep):
    """Run one notebook in an empty folder. Returns what is wrong with it, or None."""
    notebook = nbformat.read(path, as_version=4)
    if any(cell.get("outputs") for cell in notebook.cells):
        return "It is stored with outputs. Clear them."
    with tempfile.TemporaryDirectory() as folder:
        # Where it can, the kernel talks through files and opens no port.
        files = {"transport": "ipc", "ip": f"{folder}/kernel"} if os.name == "posix" else {}
        client = NotebookClient(
            notebook,
            timeout=600,
            resources={"metadata": {"path": folder}},
            config=Config({"KernelManager": files}),
        )
        try:
            client.execute()
        except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
            return str(error)
    if keep:
        keep.mkdir(parents=True, exist_ok=True)
        nbformat.write(notebook, keep / path.name)
        outputs = [
            out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", [])
        ]
        for number, data in enumerate((d for d in outputs if "image/png" in d), 1):
            (keep / f"{path.stem}-{number}.png").write_bytes(base64.b64decode(data["image/png"]))
    return None


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="by default, all")
    parser.add_argument("--keep", type=Path, help="a folder for executed copies and their pictures")
    options = parser.parse_args()
    os.environ.pop("MPLBACKEND", None)  # The kernel must draw inline, as it does for a user.
    os.environ.setdefault("CIRCLE_SPEC", str(ROOT.parent / "shared/data/nirfast/circle_spec"))
    os.environ.setdefault("HEAD_DATA", str(ROOT.parent / "shared/data"))
    paths = options.notebooks or sorted((ROOT / "notebooks").glob("*.ipynb"))
    failed = not paths
    for path in paths:
        start = time.perf_counter()
        fault = execute(path, options.keep)
        seconds = time.perf_counter() - start
        print(f"{path.name}: {f'FAILED. {fault}' if fault else 'ok'} ({seconds:.0f} s)", flush=True)
        failed |= fault is not None
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
