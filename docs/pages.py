"""Stage the manual's pages for Zensical, which then builds the site: `make docs` runs both.

The written pages are copied. The tutorials and the examples are run, and their output and figures
are put under their code. The reference is made from the list of names on the API page.
"""

import ast
import base64
import hashlib
import os
import re
import shlex
import shutil
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stdout, suppress
from importlib.util import find_spec
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
STAGED, RUNS = ROOT / "build" / "manual", ROOT / ".cache" / "runs"
FIRST = ["one_home", "solar_home", "day_ahead", "fleet_study", "time_series", "hosting_capacity"]
MOST_FIGURES = 2  # of an example's report, which is linked whole
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```\n", re.MULTILINE | re.DOTALL)


def main():
    shutil.rmtree(STAGED, ignore_errors=True)
    shutil.copytree(ROOT / "docs", STAGED, ignore=shutil.ignore_patterns("*.py", "__pycache__"))
    (STAGED / "reference.md").write_text(reference(), "utf-8")
    examples = sorted(
        ROOT.glob("examples/*.py"), key=lambda path: [*FIRST, path.stem].index(path.stem)
    )
    with ThreadPoolExecutor(2) as pool:  # each needs up to 2 GB
        tutorials = pool.map(stage_tutorial, ROOT.glob("docs/tutorials/*.md"))
        sections = list(pool.map(example, examples))
        list(tutorials)
    opening = (
        "Each example is a file in `examples/`, shown with its output. All homes are synthetic."
    )
    (STAGED / "examples.md").write_text("\n\n".join(["# Examples", opening, *sections]), "utf-8")


def reference():
    """In the groups and the order of the API page."""
    stub = ast.parse((ROOT / "toustorage/__init__.pyi").read_text("utf-8"))
    paths = {
        statement.names[0].name: f"toustorage.{statement.module}.{statement.names[0].name}"
        for statement in stub.body
    }
    lines = ["# Reference", "Each name is in the top-level package: `import toustorage as ts`."]
    for group in (ROOT / "docs/api.md").read_text("utf-8").split("\n## ")[1:]:
        title, *rows = group.splitlines()
        lines.append(f"## {title}")
        first_cells = " ".join(row.split(" | ")[0] for row in rows if row.startswith("| `"))
        for is_figure, name in dict.fromkeys(re.findall(r"`(figures\.)?(\w+)", first_cells)):
            path = f"toustorage.report.figures.{name}" if is_figure else paths.pop(name)
            lines.append(f"::: {path}")
    del paths["figures"]
    return "\n\n".join(
        [*lines, "## Results and types", *(f"::: {path}" for path in paths.values())]
    )


def stage_tutorial(path):
    folder, assets = run(path, [__file__, path]), STAGED / "tutorials" / path.stem
    shutil.copytree(folder, assets, ignore=shutil.ignore_patterns("*.csv", "*.toml", "*.txt"))

    def with_results(block):
        parts, name = [block[0]], block.start()
        if printed := (folder / f"{name}.txt").read_text("utf-8").rstrip():
            parts.append(f'```text title="Output"\n{printed}\n```\n')
        for figure in sorted(folder.glob(f"{name}-*.svg")):
            parts.append(f"![The figure that this step draws]({path.stem}/{figure.name})\n")
        for report in re.findall(r"[\w-]+\.html", block[2]):
            parts.append(f"[Open {report}]({path.stem}/{report})\n")
        return "\n".join(parts)

    page = BLOCK.sub(with_results, path.read_text("utf-8"))
    (STAGED / "tutorials" / path.name).write_text(page, "utf-8")


def run_tutorial(path):
    """Run its blocks in turn. What each prints and draws is named after its place in the page."""
    from matplotlib import pyplot

    from toustorage import cli

    warnings.simplefilter("ignore")
    variables = {}
    for block in BLOCK.finditer(path.read_text("utf-8")):
        language, code = block.groups()
        with (
            Path(f"{block.start()}.txt").open("w", encoding="utf-8") as file,
            redirect_stdout(file),
        ):
            if language == "python":
                exec(code, variables)
            elif language == "toml":
                Path("tariff.toml").write_text(code, "utf-8")
            elif language == "console":
                try:
                    cli.main(shlex.split(code.replace("\\\n", ""))[2:])
                except SystemExit as end:
                    if end.code:
                        raise
        for number in pyplot.get_fignums():
            pyplot.figure(number).savefig(f"{block.start()}-{number}.svg")
        pyplot.close("all")


def example(path):
    code = path.read_text("utf-8")
    summary, *_ = ast.get_docstring(tree := ast.parse(code)).split("\n\n")
    body = "\n".join(code.splitlines()[tree.body[0].end_lineno :]).strip()
    parts = [f"## {path.name}", summary, f"```python\n{body}\n```"]
    if "import simbench" in code and not find_spec("simbench"):
        return "\n\n".join([*parts, "This example was not run, since SimBench is not installed."])
    folder, assets = run(path, [path]), STAGED / "examples"
    assets.mkdir(exist_ok=True)
    printed = (folder / "output.txt").read_text("utf-8").rstrip()
    parts.append(f'```text title="Output"\n{printed}\n```')
    for file in sorted([*folder.glob("*.png"), *folder.glob("*.html")]):
        shutil.copy(file, assets)
        if file.suffix == ".png":
            parts.append(f"![The figure of {path.name}](examples/{file.name})")
            continue
        images = re.findall(
            r'<img[^>]*?base64,([^"]+)"[^>]*?alt="([^"]*)"', file.read_text("utf-8")
        )
        for number, (image, caption) in enumerate(images[:MOST_FIGURES]):
            name = f"{file.stem}-{number}.svg"
            (assets / name).write_bytes(base64.b64decode(image))
            parts.append(f"![{caption}](examples/{name})\n\n{caption}")
        parts.append(f"[The whole report](examples/{file.name})")
    return "\n\n".join(parts)


def run(path, arguments):
    """The folder of what a script printed and wrote. It runs again if any source has changed."""
    sources = [path, Path(__file__), *sorted(ROOT.glob("toustorage/**/*.py"))]
    digest = hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()[:12]
    folder = RUNS / path.stem / digest
    if not (folder / "output.txt").exists():
        with suppress(FileNotFoundError):
            shutil.rmtree(folder.parent)
        folder.mkdir(parents=True)
        defaults = {"JAX_COMPILATION_CACHE_DIR": str(RUNS / "jax"), "MPLBACKEND": "agg"}
        printed = subprocess.check_output(
            [sys.executable, "-W", "ignore", *arguments],
            cwd=folder,
            env=defaults | os.environ | {"COLUMNS": "100"},
            text=True,
        )
        (folder / "output.txt").write_text(printed, "utf-8")
    return folder


if __name__ == "__main__":
    run_tutorial(Path(sys.argv[1])) if sys.argv[1:] else main()
