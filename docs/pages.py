"""MkDocs hooks that make two pages: the reference from the docstrings, and the examples as run."""

import ast
import base64
import hashlib
import os
import re
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
RUNS = ROOT / ".cache" / "examples"
ORDER = ["one_home", "solar_home", "day_ahead", "fleet_study", "time_series", "hosting_capacity"]
MOST_FIGURES = 2  # of a report, which is linked whole


def on_files(files, config):
    def add(name, content):
        files.append(File.generated(config, name, content=content))

    add("reference.md", reference())
    paths = sorted(ROOT.glob("examples/*.py"), key=lambda one: [*ORDER, one.stem].index(one.stem))
    opening = (
        "# Examples\n\nEach is a file in `examples/`, shown with what it gave. Homes are synthetic."
    )
    add("examples.md", "\n\n".join([opening, *(example(path, add) for path in paths)]))
    return files


def reference():
    """In the groups and the order of the API page."""
    stub = ast.parse((ROOT / "toustorage/__init__.pyi").read_text("utf-8"))
    paths = {one.names[0].name: f"toustorage.{one.module}.{one.names[0].name}" for one in stub.body}
    lines = ["# Reference", "From the docstrings. Each name is in the top-level package."]
    for table in (ROOT / "docs/api.md").read_text("utf-8").split("\n\n| ")[1:]:
        title = re.sub(r"\]\(.*|[\[`]|:.*", "", table.partition(" |")[0])
        lines.append(f"## {title[0].upper()}{title[1:]}".replace("Pandapower", "pandapower"))
        cells = " ".join(row.split(" | ")[0] for row in table.splitlines()[2:])
        for module, name in dict.fromkeys(re.findall(r"`(figures\.)?(\w+)", cells)):
            path = f"toustorage.report.figures.{name}" if module else paths.pop(name)
            lines.append(f"::: {path}")
    del paths["figures"]
    return "\n\n".join([*lines, "## Results and types", *(f"::: {one}" for one in paths.values())])


def on_page_content(html, page, **_):
    """Docstrings give each argument a line, as `name: text`, and Markdown would join those."""
    if page.file.name != "reference":
        return html
    return re.sub(r"(<p>|\n)((?:\w+, )*\w+): ", r"\1<br><code>\2</code>: ", html).replace(
        "<p><br>", "<p>"
    )


def example(path, add):
    code = path.read_text("utf-8")
    about, *_ = ast.get_docstring(tree := ast.parse(code)).split("\n\n")
    body = "\n".join(code.splitlines()[tree.body[0].end_lineno :]).strip()
    parts = [f"## {path.name}", about, f"```python\n{body}\n```"]
    if "import simbench" in code and not find_spec("simbench"):
        return "\n\n".join([*parts, "It was not run, since SimBench is not installed."])
    folder = run(path)
    parts.append(f"```text\n{(folder / 'output.txt').read_text('utf-8').rstrip()}\n```")
    for made in sorted([*folder.glob("*.png"), *folder.glob("*.html")]):
        add(name := f"examples/{made.name}", made.read_bytes())
        if made.suffix == ".png":
            parts.append(f"![The figure of {path.name}]({name})")
            continue
        images = re.findall(
            r'<img[^>]*?base64,([^"]+)"[^>]*?alt="([^"]*)"', made.read_text("utf-8")
        )
        for i, (image, caption) in enumerate(images[:MOST_FIGURES]):
            add(figure := f"examples/{made.stem}-{i}.svg", base64.b64decode(image))
            parts.append(f"![{caption}]({figure})\n\n{caption}")
        parts.append(f"[The whole report]({name})")
    return "\n\n".join(parts)


def run(path):
    """The folder of what it printed and wrote. It runs again if it or the package has changed."""
    sources = [path, *sorted(ROOT.glob("toustorage/**/*.py"))]
    digest = hashlib.sha256(b"".join(one.read_bytes() for one in sources)).hexdigest()[:12]
    if not ((folder := RUNS / path.stem / digest) / "output.txt").exists():
        shutil.rmtree(folder.parent, ignore_errors=True)
        folder.mkdir(parents=True)
        env = {"JAX_COMPILATION_CACHE_DIR": str(RUNS / "jax"), "MPLBACKEND": "agg"} | os.environ
        printed = subprocess.check_output(
            [sys.executable, "-W", "ignore", path], cwd=folder, env=env, text=True
        )
        (folder / "output.txt").write_text(printed, "utf-8")
    return folder
