"""What the site has beyond docs/: the README, the notebooks, docstrings, and MathML."""

import base64
import html
import json
import logging
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[1]
# Where `python -m tests.run_notebooks` leaves the notebooks with their output.
EXECUTED = ROOT / "build/notebooks"
NAMES_CELL = re.compile(r"^\| `.*? \|", re.MULTILINE)
NAME = re.compile(r"`([\w.]+)[^`]*`")


def on_config(config):
    """Each notebook gets a line in the navigation, under their list."""
    (section,) = (part["Notebooks"] for part in config.nav if "Notebooks" in part)
    section[1:] = [f"notebooks/{path.stem}.md" for path in sorted(ROOT.glob("notebooks/*.ipynb"))]


def on_files(files, config):
    notebooks = sorted(ROOT.glob("notebooks/*.ipynb"))
    pages = {
        "index.md": (ROOT / "README.md").read_text("utf-8"),
        "notebooks.md": list_notebooks(notebooks),
        "docstrings.md": list_docstrings((ROOT / "docs/api.md").read_text("utf-8")),
    }
    for path in notebooks:
        pages |= notebook_files(path)
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    for path in (ROOT / "LICENSE", ROOT / "CITATION.cff", *notebooks):
        name = path.relative_to(ROOT).as_posix()
        files.append(File.generated(config, name, abs_src_path=str(path)))


def list_notebooks(paths):
    lines = [
        "# Notebooks\n\nRead them here, or download one and run it with the extra `notebooks`.\n"
    ]
    for path in paths:
        title = "".join(json.loads(path.read_bytes())["cells"][0]["source"]).splitlines()[0]
        lines.append(f"1. [{title.lstrip('# ')}](notebooks/{path.stem}.md)")
    return "\n".join(lines)


def notebook_files(path):
    """By name, a notebook's page and its pictures. Nothing is run here."""
    cells = json.loads(path.read_bytes())["cells"]
    kept = EXECUTED / path.name
    executed = json.loads(kept.read_bytes())["cells"] if kept.exists() else []
    has_output = [cell["source"] for cell in executed] == [cell["source"] for cell in cells]
    note = f"[Download this notebook]({path.name})."
    if not has_output:
        note += " It was not run for this build, or lacked its data, so it shows no output."
        logging.getLogger("mkdocs.hooks").info(f"{path.name} has no output: run the notebooks.")

    files, parts = {}, []
    for cell in executed if has_output else cells:
        source = "".join(cell["source"])
        if cell["cell_type"] == "markdown":
            parts.append(source.replace("](../docs/", "](../").replace(".ipynb)", ".md)"))
            continue
        parts.append(f"```python\n{source}\n```")
        for output in cell["outputs"]:
            data = output.get("data", {})
            if "image/png" in data:
                picture = f"{path.stem}-{len(files) + 1}.png"
                files[f"notebooks/{picture}"] = base64.b64decode(data["image/png"])
                parts.append(f"![What the code above draws]({picture})")
            elif text := as_shown("".join(output.get("text") or data.get("text/plain", ""))):
                parts.append(f'```text title="Output"\n{text}\n```')
    parts.insert(1, note)
    return files | {f"notebooks/{path.stem}.md": "\n\n".join(parts)}


def as_shown(text):
    """Without what a progress bar overwrote, and without the paths of a kernel's own files."""
    lines = (line.rpartition("\r")[2] for line in text.split("\n"))
    return re.sub(r"^\S+\.py:\d+: ", "", "\n".join(lines), flags=re.MULTILINE).strip()


def list_docstrings(api):
    """An entry for each name in the tables of api.md, under the same headings."""
    # A member that the manual never names is internal, and showing it would promise it.
    guides = [page for page in ROOT.glob("docs/*.md") if page.name != "architecture.md"]
    named = {word for page in guides for word in re.findall(r"[`.](\w+)", page.read_text("utf-8"))}
    members = f"^(__call__|{'|'.join(sorted(named))})$"
    lines, seen = ["# Docstrings"], set()
    for section in api.split("\n## ")[1:]:
        lines.append(f"## {section.splitlines()[0]}")
        for name in NAME.findall("".join(NAMES_CELL.findall(section))):
            # A class brings its members along; a module's are listed one by one.
            entry = name.partition(".")[0] if name[0].isupper() else name
            if entry not in seen:
                seen.add(entry)
                options = {"heading": entry, "toc_label": entry, "filters": [members]}
                lines.append(f"::: otrecon.{entry}\n    options: {json.dumps(options)}")
    return "\n\n".join(lines)


def on_page_markdown(markdown, page, **_):
    """Links are written for the repository. In the site, its root and docs/ are one folder."""
    if page.file.src_uri.startswith("notebooks/"):
        return markdown
    markdown = re.sub(r"(\]\([^)]*)\.ipynb\)", r"\1.md)", markdown)
    markdown = re.sub(r"\]\((docs|\.\.)/", "](", markdown)
    markdown = re.sub(r"\]\(notebooks/?\)", "](notebooks.md)", markdown)
    if page.file.src_uri == "api.md":
        markdown = NAMES_CELL.sub(lambda cell: NAME.sub(r"[\g<0>][otrecon.\1]", cell[0]), markdown)
    return markdown.replace("](README.md", "](index.md")


def on_page_content(content, **_):
    """Browsers draw MathML themselves, so formulas need no script from the network."""

    def mathml(found):
        return convert(html.unescape(found[2]), display="inline" if found[1] == "span" else "block")

    formula = r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>'
    return re.sub(formula, mathml, content, flags=re.DOTALL)
