"""The manual's examples run, and what it names exists."""

import inspect
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import aggregator
import formulations
from aggregator import controllers, estimators, markets, plants
from aggregator.core.kind import Kind
from aggregator.core.settings import keys_of
from aggregator.simulation.scenario import Scenario

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
PACKAGES = [aggregator, controllers, estimators, markets, plants, formulations]
PUBLIC = [(name, getattr(package, name)) for package in PACKAGES for name in package.__all__]
PLUMBING = {"check_result"}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


def pages_with(language):
    return pytest.mark.parametrize(
        "page", [page for page in PAGES if blocks(page, language)], ids=lambda page: page.name
    )


@pages_with("python")
@pytest.mark.slow
def test_python_examples_run_as_a_plain_script(page, tmp_path):
    (tmp_path / "example.py").write_text("\n".join(blocks(page, "python")))
    done = subprocess.run([sys.executable, "example.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_the_simulator_example_runs_in_a_notebook(tmp_path):
    import nbformat
    from nbclient import NotebookClient

    notebook = nbformat.v4.new_notebook(
        cells=[nbformat.v4.new_code_cell(blocks(ROOT / "docs/api.md", "python")[0])]
    )
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    assert float(re.search(r"RMSE ([\d.]+) kW", str(notebook.cells[0].outputs))[1]) < 13


@pages_with("console")
@pytest.mark.slow
def test_commands_run(page, tmp_path):
    """`console` blocks run as they stand. `sh` blocks need the reader's own files or services."""
    script = "\n".join(
        line.removeprefix("$ ") for block in blocks(page, "console") for line in block.splitlines()
    )
    script = f'aggregator() {{ "{sys.executable}" -m aggregator "$@"; }}\n{script}'
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    done = subprocess.run(["sh", "-ec", script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_files_exist(page):
    text = page.read_text()
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings], (
                anchor
            )
    for name in re.findall(r"\b(?:aggregator|formulations|benchmarks|examples|tests)/[\w/]+\.py", text):
        assert (ROOT / name).exists(), name
    for function, name in re.findall(r"\| `(\w+)` \| `([\w/]+/\w+\.py)` \|", text):
        assert re.search(rf"(def|class) {function}\b", (ROOT / name).read_text()), function


def test_every_scenario_key_and_public_name_is_documented():
    sections = re.split(r"^## \[?([\w. ]+)\]?$", (ROOT / "docs/scenarios.md").read_text(), flags=re.M)
    documented = {
        name if section == "Top level" else f"{section}.{name}"
        for section, text in zip(sections[1::2], sections[2::2], strict=True)
        for name in re.findall(r"^\| `(\w+)` \|", text.partition("| Key |")[2], re.M)
    }
    assert documented == set(keys_of(Scenario))
    api = (ROOT / "docs/api.md").read_text()
    assert [name for name, _ in PUBLIC if f"`{name}" not in api] == []


@pytest.mark.parametrize(("name", "value"), PUBLIC, ids=[name for name, _ in PUBLIC])
def test_every_public_name_explains_its_parameters(name, value):
    members = [value]
    if inspect.isclass(value):
        own = (getattr(value, member) for member in vars(value) if not member.startswith("_"))
        members += [
            each
            for each in own
            if callable(each) and not inspect.isclass(each) and each.__name__ not in PLUMBING
        ]
    for member in members:
        text = inspect.getdoc(member) or ""
        assert text and not text.startswith(f"{name}("), member  # a dataclass writes that for itself
        if not (inspect.isclass(member) and issubclass(member, Kind | Exception)):
            parameters = set(inspect.signature(member).parameters) - {"self"}
            assert len(parameters) < 2 or not [each for each in parameters if each not in text], member


def test_the_extending_page_shows_each_example_as_it_is():
    shown = blocks(ROOT / "docs/extending.md", "python")
    examples = list((ROOT / "examples").glob("*.py"))
    assert len(examples) == 4
    assert [path.name for path in examples if path.read_text() not in shown] == []


def test_the_architecture_page_names_every_package_and_every_reader():
    text = (ROOT / "docs/architecture.md").read_text()
    packages = {path.parent.name for path in ROOT.glob("aggregator/*/__init__.py")}
    assert set(re.findall(r"^\| `aggregator/(\w+)` \|", text, re.M)) == packages
    readers = {path.stem for path in ROOT.glob("aggregator/io/*/[a-z]*.py")}
    section = text.partition("## From a file")[2].partition("\n## ")[0]
    assert set(re.findall(r"`(\w+)`", section)) == readers
