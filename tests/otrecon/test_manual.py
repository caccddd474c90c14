"""The code in the README and in the solver's pages runs as printed."""

import re
from pathlib import Path

import pytest

import otrecon as ot

ROOT = Path(__file__).resolve().parents[2]


def run(page):
    names = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL):
        exec(block, names)
    return names


def test_readme_example_finds_the_absorber(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run("README.md")
    result, mesh = names["result"], names["mesh"]
    assert result.converged
    assert result.medium.mua[mesh.circle((15, 0), 7)].mean() == pytest.approx(0.03, rel=0.3)
    assert (tmp_path / "image.png").stat().st_size > 10_000


def test_the_guide_to_three_dimensions_finds_its_absorber(here):
    names = run("docs/three-dimensions.md")
    assert names["result"].converged and names["scores"].position_error < 2
    assert 0.5 < names["scores"].contrast < 1.3
    saved = ot.load(here / "image.npz")
    assert ot.score(saved, names["truth"], truth_mesh=names["fine"]) == names["scores"]
    assert all((here / name).stat().st_size > 10_000 for name in ("image.png", "image.vtu"))


@pytest.mark.parametrize("page", ["forward", "meshes", "paper"])
def test_pages_run(page):
    assert run(f"docs/{page}.md")["ot"] is ot


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name} links to {path}"
            if anchor:
                titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
                slugs = [
                    re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles
                ]
                assert anchor in slugs, f"{page.name} links to {path}#{anchor}"
