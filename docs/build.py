"""Build the site into build/site. Any warning, such as a broken link, fails the build.

The pages are copied with the files that they link to, so the same links work in a clone.
"""

import base64
import importlib
import json
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = ROOT / "build/pages"


def notebook_as_markdown(path: Path) -> Iterator[str]:
    """Yield a notebook's cells with their stored outputs, and write its pictures beside it."""
    for cell in json.loads(path.read_bytes())["cells"]:
        source = "".join(cell["source"])
        yield source if cell["cell_type"] == "markdown" else f"```python\n{source}\n```"
        for output in cell.get("outputs", []):
            if output.get("name") == "stdout":
                yield f"```text\n{''.join(output['text'])}```"
            elif png := output.get("data", {}).get("image/png"):
                path.with_name(f"{cell['id']}.png").write_bytes(base64.b64decode("".join(png)))
                yield f"![The figure that this cell draws]({cell['id']}.png)"
    yield f"[Download this page as a notebook]({path.name})."


def unlisted_names() -> Iterator[str]:
    """Yield the public names that the API reference leaves out, as it does without a docstring."""
    page = (ROOT / "build/site/docs/api.html").read_text("utf-8")
    for package in re.findall(
        r"^::: ([a-z_.]+)$", (PAGES / "docs/api.md").read_text("utf-8"), re.M
    ):
        for name in getattr(importlib.import_module(package), "__all__", ()):
            if not name.startswith("_") and f'id="{package}.{name}"' not in page:
                yield f"{package}.{name}"


def main() -> None:
    shutil.rmtree(PAGES, ignore_errors=True)
    for folder in ("docs", "examples", "benchmarks"):
        skipped = shutil.ignore_patterns("__pycache__", "runs", "build.py")
        shutil.copytree(ROOT / folder, PAGES / folder, ignore=skipped)
    shutil.copy(ROOT / "LICENSE", PAGES / "LICENSE.txt")
    front = (ROOT / "README.md").read_text("utf-8").replace("(LICENSE)", "(LICENSE.txt)")
    (PAGES / "index.md").write_text(front.replace("tutorial.ipynb", "tutorial.md"), "utf-8")
    tutorial = "\n\n".join(notebook_as_markdown(PAGES / "docs/tutorial.ipynb"))
    (PAGES / "docs/tutorial.md").write_text(tutorial, "utf-8")
    command = [sys.executable, "-m", "zensical", "build", "--clean", "--strict"]
    subprocess.run(command, cwd=ROOT, check=True)
    if names := list(unlisted_names()):
        sys.exit(f"The API reference lacks {', '.join(names)}")
    print("Site:", ROOT / "build/site/index.html")


if __name__ == "__main__":
    main()
