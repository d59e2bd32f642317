"""MkDocs hooks: the README is the site's first page, and the command line describes itself."""

import re
import subprocess
import sys
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parent.parent
IMAGES = ROOT / "scripts" / "benchmarks" / "instruments.csv"
#: Pages outside `docs`, by their names on the site.
OUTSIDE = {
    "index.md": "README.md",
    "credits.md": "torchmonte/CREDITS.md",
    "contributing.md": "CONTRIBUTING.md",
}


def _commands() -> str:
    words = ["-m", "typer", "torchmonte.cli", "utils", "docs", "--name", "torchmonte"]
    return subprocess.check_output([sys.executable, *words], encoding="utf-8")


def on_files(files: Files, config: Any) -> Files:
    for name, source in OUTSIDE.items():
        files.append(File.generated(config, name, abs_src_path=str(ROOT / source)))
    for source in (*ROOT.glob("notebooks/*.ipynb"), ROOT / "CITATION.cff", IMAGES):
        name = source.relative_to(ROOT).as_posix()
        files.append(File.generated(config, name, abs_src_path=str(source)))
    files.append(File.generated(config, "commands.md", content=_commands()))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Links are written for the repository; on the site, all pages lie side by side."""
    markdown = re.sub(r"\]\((\.\./|docs/)", "](", markdown)
    for name, source in OUTSIDE.items():
        markdown = markdown.replace(f"]({source}", f"]({name}")
    return markdown
