"""Every code block of the README and the manual runs as printed, a page's blocks in their order.

manual_inputs.py holds what they leave to the reader.
"""

import re
import shlex
import textwrap
import tomllib
from importlib.util import find_spec
from pathlib import Path

import meshio
import numpy as np
import pytest

import otrecon as ot
from otrecon.cli import main
from otrecon.study.plan import plan_study
from tests.otrecon.manual_inputs import ATLAS, FILES, NAMES, PUBLIC, SLOW, TOOLBOXES
from tests.otrecon.pictures import check_absorber

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page):
    """The language, code and first line's number of each fenced block."""
    text = page.read_text("utf-8")
    for found in re.finditer(r"^ *```(\w*).*\n((?:.*\n)*?) *```", text, re.MULTILINE):
        yield found[1], textwrap.dedent(found[2]), text.count("\n", 0, found.start(2)) + 1


class Names(dict):
    """A page's variables, with those that it leaves to the reader."""

    def __init__(self, page):
        super().__init__(ot=ot)
        self._given = NAMES.get(page.name, {})

    def __missing__(self, name):
        return self.setdefault(name, self._given[name](self))


def commands(code):
    """The arguments of each `otrecon` command. Any other line must be one that .ci/run runs."""
    script = (ROOT / ".ci/run").read_text("utf-8")
    installs = re.findall(r"^python3 -m venv .*", (ROOT / "README.md").read_text("utf-8"), re.M)
    for line in filter(str.strip, code.replace("\\\n", " ").splitlines()):
        words = shlex.split(line, comments=True)
        if words and Path(words[0]).name == "otrecon":
            yield words[1:]
        else:
            bare = line.partition("#")[0].strip()
            assert line in installs or bare in script, f"Neither a test nor .ci/run runs: {line}"


def is_slow(code):
    return any(mark in code for mark in SLOW)


def obstacle(code, data, whole):
    """Why a block cannot run here, or None once its files are in place."""
    if not whole and is_slow(code):
        return "is slow, and runs with --whole-manual"
    for toolbox in TOOLBOXES:
        if f"{toolbox}." in code and not find_spec(toolbox):
            return f"needs {toolbox}"
    if any(mark in code for mark in ATLAS) and not find_spec("nilearn"):
        return 'needs the extra "atlas"'
    for name, place in PUBLIC.items():
        if name in code and not Path(name).exists():
            if not (data / place).exists():
                return f"needs the public {name}"
            Path(name).symlink_to(data / place)
    for name, write in FILES.items():
        if name in code and not Path(name).exists():
            write()
    return None


def run(page, data, whole):
    """Run a page in the working folder. Returns its variables, and why any block was left out."""
    names, left_out, unset = Names(page), [], set()
    for language, code, line in blocks(page):
        if language == "toml":
            plan_study(tomllib.loads(code))
        elif language == "sh":
            if not (lines := list(commands(code))):
                continue
            if reason := obstacle(code, data, whole):
                left_out.append(f"line {line} {reason}")
            else:
                assert [main(words) for words in lines] == [0] * len(lines), code
        elif language == "python":
            program = compile("\n" * (line - 1) + code, page, "exec")
            try:
                if not (reason := obstacle(code, data, whole)):
                    exec(program, names)
                    continue
            except NameError as error:
                if error.name not in unset:
                    raise
                reason = f"needs {error.name} from a block that was left out"
            left_out.append(f"line {line} {reason}")
            unset.update(program.co_names)
        else:
            assert language in ("text", "math"), f"Line {line}: no way to run ```{language}"
    return names, left_out


def check_readme(names):
    result, fine = names["result"], names["fine"]
    scores = ot.score(result, names["truth"], truth_mesh=fine)
    assert result.converged and len(fine.cells) > 2 * len(names["mesh"].cells)
    assert scores.position_error < 1.5 and 0.6 < scores.contrast < 1.3
    check_absorber("first-image.png", names["saved_figures"][0], (8, 4, 2), aside=(-8, -4))


def check_three_dimensions(names):
    assert names["result"].converged and names["scores"].position_error < 2
    assert 0.5 < names["scores"].contrast < 1.3
    saved = ot.load("image.npz")
    assert ot.score(saved, names["truth"], truth_mesh=names["fine"]) == names["scores"]
    center = np.average(names["fine"].centers, 0, names["truth"].mua > 0.01)
    check_absorber("image.png", names["saved_figures"][0], center, aside=center[:2] - (9, 0))
    written = np.concatenate(meshio.read("image.vtu").cell_data["mua"])
    assert np.array_equal(written, saved.medium.mua)


def check_files(names):
    (table,) = (code for _, code, _ in blocks(ROOT / "docs/files.md") if "Source;" in code)
    Path("table.csv").write_text(table)
    assert abs(ot.read_measurements("table.csv").at(785)[0, 1:]) == pytest.approx([8.36, 0.458])


def check_pulses(names):
    scores = [
        ot.score(names["result"], names["truth"], truth_mesh=names["fine"].mesh, quantity=name)
        for name in ("mua", "mus")
    ]
    assert names["result"].converged and max(each.position_error for each in scores) < 3
    fit = names["fit"]
    found = [fit.medium.mua, fit.medium.mus, fit.delays_ns.item()]
    assert found == pytest.approx([0.014, 0.8, 0.05], rel=0.05)


def check_fluorescence(names):
    scores = ot.score(ot.load("yield.npz"), names["truth"], truth_mesh=names["fine"])
    assert names["result"].converged and scores.position_error < 1.5
    total = names["truth"] @ names["fine"].volumes
    images = np.array([names["image"], names["dim"].emission, names["power"]])
    assert images @ names["mesh"].volumes == pytest.approx(total, rel=0.2)


def check_layers(names):
    mua, std = names["result"].parameters["mua"], names["result"].std["mua"]
    assert (abs(mua - [0.01, 0.02]) < 2 * std).all() and std.max() < 0.003
    assert names["deep"] == pytest.approx([0.02, 0.022, 0.025], rel=0.05)
    assert (names["reflected"], names["transmitted"]) == pytest.approx((0.4217, 0.4386), rel=0.005)
    assert np.median(names["mua"]) == pytest.approx(0.03, rel=0.01)


def check_flow(names):
    assert names["flow"] == pytest.approx([1e-6, 5e-6], rel=0.1)
    assert names["siegert"] == pytest.approx(np.full((1, 2), 0.45), rel=0.02)


def check_chromophores(names):
    scores = ot.score(names["result"], names["truth"], truth_mesh=names["fine"], quantity="HbT")
    assert names["result"].converged and scores.position_error < 4
    assert abs(names["saturation"] - 0.033 / 0.05) < 3 * names["error_bar"] < 0.15


def check_derivatives(names):
    lower, upper = (names["loss"]({"log_mua": np.log(0.02) + step}) for step in (-1e-5, 1e-5))
    assert float(names["slope"]["log_mua"]) == pytest.approx(float(upper - lower) / 2e-5, rel=1e-4)
    assert np.exp(names["result"].parameters["log_mua"]) == pytest.approx(0.03, rel=0.02)


CHECKS = {
    "chromophores.md": check_chromophores,
    "derivatives.md": check_derivatives,
    "layers.md": check_layers,
    "flow.md": check_flow,
    "pulsed-light.md": check_pulses,
    "fluorescence.md": check_fluorescence,
    "README.md": check_readme,
    "three-dimensions.md": check_three_dimensions,
    "files.md": check_files,
}


def has_slow_code(page):
    return any(is_slow(code) for _, code, _ in blocks(page))


def case(page):
    marks = [pytest.mark.slow_page] if has_slow_code(page) else []
    if page.name in ("reconstruction.md", "chromophores.md"):  # even without their slow blocks
        marks.append(pytest.mark.slow)
    return pytest.param(page, id=page.name, marks=marks)


@pytest.mark.parametrize("page", [case(page) for page in PAGES if any(blocks(page))])
def test_a_page_runs(page, here, public_data, pytestconfig, saved_figures):
    whole = pytestconfig.getoption("--whole-manual")
    names, left_out = run(page, public_data, whole)
    if page.name in CHECKS and (whole or not has_slow_code(page)):
        names["saved_figures"] = saved_figures
        CHECKS[page.name](names)
    if left_out:
        pytest.skip(f"{page.name} ran, but " + "; ".join(left_out))


@pytest.mark.parametrize(
    ("block", "error"),
    [
        ("python\nprint(model)", NameError),
        ("sh\notrecon info absent.npz", AssertionError),
        ("sh\nmake images", AssertionError),
        ("toml\ncell = 2", ot.InputError),
        ("py\nprint(1)", AssertionError),
    ],
)
def test_a_wrong_block_fails(here, block, error):
    (page := here / "page.md").write_text(textwrap.indent(f"- A list\n```{block}\n```\n", "  "))
    with pytest.raises(error):
        run(page, here, whole=True)


def test_blocks_without_their_data_are_named_and_the_rest_run(here):
    codes = ['data = ot.read_measurements("anom.paa")', "data.at(785)", "last = 1"]
    (page := here / "page.md").write_text("".join(f"```python\n{code}\n```\n" for code in codes))
    names, left_out = run(page, here, whole=True)
    assert names["last"] == 1 and "public anom.paa" in left_out[0] and "line 5" in left_out[1]


def test_links_lead_somewhere():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name} links to {path}"
            if anchor:
                titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
                slugs = [
                    re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles
                ]
                assert anchor in slugs, f"{page.name} links to {path}#{anchor}"
