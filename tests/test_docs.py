"""The manual builds, its examples run, and what it names exists."""

import inspect
import re
import runpy
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from manual import blocks, follow, says
from processes import WARM_PYTHON

import aggregator
import formulations
from aggregator import controllers, devices, estimators, grids, markets, plants
from aggregator.core.kind import Kind
from aggregator.core.settings import keys_of
from aggregator.simulation.scenario import Scenario

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
# test_tutorials.py has the tutorials, and tests/plugins the examples.
GUIDES = [page for page in PAGES if not page.name.startswith(("tutorial", "examples"))]
PACKAGES = [aggregator, controllers, devices, estimators, grids, markets, plants, formulations]
PUBLIC = [(name, getattr(package, name)) for package in PACKAGES for name in package.__all__]
PLUMBING = {"check_result", "check_definition", "of", "warm_up"}


def pages_with(language):
    return pytest.mark.parametrize(
        "page", [page for page in GUIDES if blocks(page, language)], ids=lambda page: page.name
    )


@pages_with("python")
@pytest.mark.slow
def test_python_examples_run_as_a_plain_script(page, tmp_path):
    (tmp_path / "example.py").write_text("\n".join(blocks(page, "python")))
    done = subprocess.run([*WARM_PYTHON, "example.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.install
def test_the_simulator_example_runs_in_a_notebook(tmp_path):
    import nbformat
    from nbclient import NotebookClient

    notebook = nbformat.v4.new_notebook(
        cells=[nbformat.v4.new_code_cell(blocks(ROOT / "docs/python.md", "python")[0])]
    )
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    assert float(re.search(r"RMSE ([\d.]+) kW", str(notebook.cells[0].outputs))[1]) < 13


@pages_with("console")
@pytest.mark.install
def test_commands_run(page, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    follow(page, tmp_path)


@pytest.mark.parametrize(
    ("printed", "agrees"),
    [
        ('So: "mhse" has  22.0% less error,\nand saved 1,190 USD.', True),
        ('"mhse" has 21.6% more error, and saved 1,200 USD.', False),
        ('"belief" has 21.6% less error, and saved 1,200 USD.', False),
        ('"mhse" has 21.6% less error, and cost 1,200 USD.', False),
        ('"mhse" has 2.6% less error, and saved 1,200 USD.', False),
    ],
)
def test_a_page_must_say_what_the_command_does(printed, agrees):
    assert says(printed, '"mhse" has 21.6% less error, and saved 1,200 USD.') == agrees


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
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
    for functions, name in re.findall(r"\| `([\w`, ]+)` \| `([\w/]+/\w+\.py)` \|", text):
        assert set(functions.split("`, `")) <= set(
            re.findall(r"(?:def|class) (\w+)", (ROOT / name).read_text())
        )


@pytest.mark.slow
def test_the_site_builds_with_no_warning(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "aggregator run lfc" in (tmp_path / "tutorial-researcher.html").read_text()


@pytest.mark.slow
def test_the_reference_is_what_the_code_gives():
    for name, text in runpy.run_path(ROOT / "docs/reference/generate.py")["pages"]().items():
        assert (ROOT / "docs/reference" / name).read_text() == text, "Run make docs."
        assert "|  |\n" not in text, "A key or an option has no description."


def test_the_reference_has_every_scenario_key_and_public_name():
    top, *rest = re.split(r"^## \[([\w.]+)\]$", (ROOT / "docs/reference/scenario.md").read_text(), flags=re.M)
    sections = [("", top), *((f"{name}.", text) for name, text in zip(rest[::2], rest[1::2], strict=True))]
    documented = {
        prefix + name
        for prefix, text in sections
        for name in re.findall(r"^\| `(\w+)` \|", text.partition("\n## ")[0], re.M)
    }
    assert documented == set(keys_of(Scenario))
    api = (ROOT / "docs/reference/api.md").read_text()
    assert [name for name, _ in PUBLIC if not re.search(f"### {name}( of .*)?\n", api)] == []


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


def test_the_tutorials_example_is_shown_as_it_is():
    assert (ROOT / "examples/nudge.py").read_text() in blocks(ROOT / "docs/tutorial-researcher.md", "python")


@pytest.mark.parametrize("package", [controllers, devices, estimators, grids, markets, plants])
def test_each_roles_setup_is_public(package):
    assert "Setup" in package.__all__ and package.Setup is package.interface.Setup


def test_the_architecture_page_names_every_package():
    text = (ROOT / "docs/architecture.md").read_text()
    packages = {path.parent.name for path in ROOT.glob("aggregator/*/__init__.py")}
    assert set(re.findall(r"^\| `aggregator/(\w+)` \|", text, re.M)) == packages


def test_the_manual_stays_short():
    assert sum(page.read_text().count("\n") for page in PAGES if page.parent.name != "reference") <= 2400


def test_the_readme_links_every_page():
    linked = set(re.findall(r"\]\((docs/[\w/-]+\.md)", (ROOT / "README.md").read_text()))
    assert linked == {page.relative_to(ROOT).as_posix() for page in PAGES[2:]}


def test_the_package_and_its_citation_have_one_version():
    assert (
        tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"] == aggregator.__version__
    )
    assert f"\nversion: {aggregator.__version__}\n" in (ROOT / "CITATION.cff").read_text()
