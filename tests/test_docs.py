"""The manual's code runs, and its links lead somewhere."""

import inspect
import re
import shlex
import shutil
from pathlib import Path

import pytest
import typer

import torchmonte as tm
from torchmonte.cli import app

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def samples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if samples(page)], ids=lambda page: page.name
)
def test_code_samples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("docs").mkdir()  # the README's sample runs in a clone
    shutil.copy(ROOT / "docs" / "before-after.jpg", "docs")
    exec(compile("\n".join(samples(page)), str(page), "exec"), {"__name__": "manual"})


def test_commands_are_understood():
    commands = typer.main.get_command(app).commands
    text = "".join(page.read_text("utf-8") for page in PAGES)
    lines = re.findall(r"^(?:torchrun .* -m )?torchmonte ([a-z]+ .*)", text, re.MULTILINE)
    calls = [shlex.split(line, comments=True) for line in lines if line.split()[0] in commands]
    assert len(calls) > 30
    for name, *words in calls:
        commands[name].make_context(name, words)  # reads the options, and runs nothing


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_links():
    for page in PAGES:
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / name if name else page
            assert target.exists(), f"{page.name} links to {name}"
            assert not anchor or anchor in anchors(target), f"{page.name} links to #{anchor}"


EXPORTED = {
    name: getattr(module, name)
    for module in (tm, tm.equation, tm.steps, tm.noise, tm.transforms)
    for name in module.__all__
    if callable(getattr(module, name))
}


def test_the_reference_names_all_that_is_exported():
    reference = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert [name for name in EXPORTED if not re.search(rf"::: \S*\.{name}\n", reference)] == []


def test_every_public_argument_is_explained():
    methods = tm.Denoiser.forward, tm.Denoiser.evolve, tm.LearnedMONTE.pretrained
    for public in {*EXPORTED.values(), *methods} - {tm.ResultWarning}:
        entries = re.findall(r"^    \**([\w, ]+):", inspect.getdoc(public), re.MULTILINE)
        explained = {"self", "args", "kwargs", *", ".join(entries).split(", ")}
        assert set(inspect.signature(public).parameters) <= explained, public
