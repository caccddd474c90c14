"""The parts of `speed` that set us beside the last release, each side in a process of its own."""

import os
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np

import otrecon as ot
from tests.benchmarks import bodies
from tests.benchmarks.harness import COMPARED, compare, same, table

CHECKOUT, RELEASE = Path(__file__).resolve().parents[2], "93a4fb2"
BODIES = "from tests.benchmarks import bodies"
TIMED = """
import inspect, time, warnings
import numpy as np
import otrecon as ot
warnings.simplefilter("ignore")
{setup}
began = time.perf_counter()
{work}
spent = time.perf_counter() - began
# Not getrusage, whose peak begins at that of the process which started this one.
peak = open("/proc/self/status").read().split("VmHWM:")[1].split()[0]
print(spent, int(peak) * 1024 / 1e9, abs(rows).sum())
"""


@contextmanager
def both_versions():
    """Folders with this code and with the release's."""
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.run(["git", "archive", RELEASE], cwd=CHECKOUT, capture_output=True)
        subprocess.run(["tar", "x"], input=archive.stdout, cwd=old, check=True)
        yield CHECKOUT, Path(old)


def in_turns(folders, setup, work, threads, repeats):
    """The median seconds, peak gigabytes and sum of `rows`, each `(folders,)`."""
    limits = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(threads))
    command = [sys.executable, "-c", TIMED.format(setup=setup, work=work)]

    def measure(folder):
        own = {"PYTHONPATH": str(folder), "OTRECON_SHARED": str(bodies.SHARED)}
        printed = subprocess.check_output(command, cwd=folder, env=os.environ | limits | own)
        return np.array(printed.splitlines()[-1].split(), float)

    return np.median([[measure(folder) for folder in folders] for _ in range(repeats)], axis=0).T


def release_solve():
    """The seconds in which the release gives the slab's readings for a new medium."""
    setup = f"{BODIES}\nmodel, medium = bodies.slab()\nmodel(medium)"
    with both_versions() as folders:
        work = "rows = np.asarray(model(medium.replace(mua=medium.mua[::-1])))"
        return in_turns(folders[1:], setup, work, 1, 5)[0, 0]


def slab():
    work = "model, medium = bodies.slab()\nrows = model.jacobian(medium).mua"
    readme = (CHECKOUT / "README.md").read_text(encoding="utf-8")
    example = readme.split("```python\n")[1].split("print(")[0] + "rows = result.medium.mua"
    table(f"Against {RELEASE}", *COMPARED)
    with both_versions() as folders:
        times, memory, sums = in_turns(folders, BODIES, work, 1, 3)
        same(*sums, 0.1)
        compare("The slab, from nothing to readings and Jacobian", *times)
        compare("Gigabytes for that", *memory)
        compare("The README's first image", *in_turns(folders, "", example, 1, 1)[0])


def breast():
    """On 5 mm cells, unsplit, with another mua and mus in each."""
    phantom = ot.phantoms.breast()
    mesh = phantom.mesh(5)
    with both_versions() as folders:
        path = folders[1] / "breast.npz"
        probe = phantom.probe(16)
        lattice = mesh.lattice
        np.savez(path, *lattice.nodes, lattice.level, lattice.keep, probe.sources, probe.detectors)
        setup = f"""
x, y, z, level, keep, sources, detectors = np.load({str(path)!r}).values()
mesh = ot.Mesh.cut((x, y, z), level, keep)
mua, mus = np.random.default_rng(0).uniform((0.004, 0.8), (0.008, 1.2), (len(mesh.volumes), 2)).T
unsplit = {{"split": False}} if "split" in inspect.signature(ot.Model).parameters else {{}}
"""
        work = """
model = ot.Model(mesh, ot.Probe(sources, detectors), frequency_mhz=100, **unsplit)
jacobian = model.jacobian(ot.Medium(mua, mus, n=1.4))
rows = jacobian.mua
"""
        table(f"The breast's {len(mesh.volumes):,} cells at 100 MHz, against {RELEASE}", *COMPARED)
        for what, more in (("mua", ""), ("mua and mus", "rows = rows + jacobian.mus")):
            times, _, sums = in_turns(folders, setup, work + more, 1, 3)
            same(*sums)
            compare(f"To the Jacobian by {what}", *times)


def head():
    if not bodies.has(bodies.HEAD):
        return
    work = """
model, medium = bodies.head()
near = np.linalg.norm(model.probe.sources[:, None] - model.probe.detectors, axis=2) < 40
rows = model.linearize(medium).rows("mua", near, np.ones(len(model.mesh.volumes), bool))
"""
    table(f"The head from its files to a Jacobian, on two cores, against {RELEASE}", *COMPARED)
    with both_versions() as folders:
        times, memory, sums = in_turns(folders, BODIES, work, 2, 1)
        same(*sums, 0.1)
        compare("Seconds", *times)
        compare("Gigabytes", *memory)
        fewer = work.replace("\nnear", "\nmodel = model.replace(directions=48)\nnear")
        own_times, own_memory, _ = in_turns(folders[:1], BODIES, fewer, 2, 1)
        compare("Seconds, with its 48 directions", own_times[0], times[1])
        compare("Gigabytes, with its 48 directions", own_memory[0], memory[1])
