"""The manual's commands run, its links lead somewhere, and the demo covers every method."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import assert_valid_tree, run

from neurodecon.simulation.demo import simulate_demo
from neurodecon_cli.main import COMMANDS, METHODS

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    return re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text(), re.M | re.S)


@pytest.fixture(scope="session")
def demo_datasets(tmp_path_factory):
    root = tmp_path_factory.mktemp("demo")
    simulate_demo(root)
    return root


def run_line(line):
    """Our own command runs in this process, which saves its start-up."""
    program, *words = shlex.split(line, comments=True)
    if program != "neurodecon":
        subprocess.run(line, shell=True, check=True)
        return
    run(
        *(
            match
            for word in words
            for match in sorted(Path().glob(word) if "*" in word else []) or [word]
        )
    )


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page)], ids=lambda page: page.name
)
def test_examples_run(page, demo_datasets, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("demo").symlink_to(demo_datasets)
    names = {}
    for language, code in examples(page):
        if language == "python":
            exec(code, names)
            continue
        for line in code.replace("\\\n", " ").splitlines():
            if line.strip() and not line.startswith("#"):
                run_line(line)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    for target in re.findall(r"\]\(([^)#:\s]+)[#)]", page.read_text()):
        assert (page.parent / target).exists(), target


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text()
    assert [page.name for page in ROOT.glob("docs/*.md") if f"docs/{page.name}" not in readme] == []


def test_the_table_of_outputs_is_current():
    command = [sys.executable, ROOT / "docs" / "list_outputs.py"]
    page = subprocess.run(command, check=True, capture_output=True).stdout.decode()
    assert page == (ROOT / "docs" / "output-table.md").read_text(), "run `make docs`"


def test_the_demo_runs_every_method_into_one_valid_tree(tmp_path):
    printed = run("demo", tmp_path)
    assert all(f"$ neurodecon {method} " in printed for method in METHODS)
    labels = {path.name.split("_desc-")[1] for path in tmp_path.rglob("*_desc-*_report.html")}
    assert labels >= {
        f"{m}_report.html" for m in ("sparse", "stability", "auc", "lowrank", "hrf", "mtrf", "iem")
    }
    assert_valid_tree(tmp_path / "derivatives")


@pytest.mark.parametrize("command", COMMANDS)
def test_help_ends_in_an_example(command):
    assert f"neurodecon {command} " in run(command, "--help").split("Example:")[1]


def test_help_imports_no_numerical_library():
    code = (
        "import sys; from neurodecon_cli.main import main; "
        "main(['--help'], standalone_mode=False); sys.exit('numpy' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)
