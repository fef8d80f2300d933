"""The manual's commands run, and its links lead somewhere."""

import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import click
import numpy as np
import pandas as pd
import pytest
from helpers import load, only, run

from neurodecon.simulation.demo import simulate_demo
from neurodecon_cli.main import COMMANDS, main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
TUTORIAL = ROOT / "docs/tutorial.md"
# The figures of these pages' reports are rendered by the demo's test or by the method's own.
RENDERED_ELSEWHERE = ("adaptive.md", "hrf-fit.md", "iem.md", "lowrank.md", "stability.md")
GENERATED = {"output-table.md": "outputs", "commands.md": "commands", "api.md": "api"}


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


def follow(page):
    """Run a page's examples in the current folder, and give the names that its Python leaves."""
    names = {}
    for language, code in examples(page):
        if language == "python":
            exec(code, names)
            continue
        for line in code.replace("\\\n", " ").splitlines():
            if line.strip() and not line.startswith("#"):
                run_line(line)
    return names


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page) and page != TUTORIAL], ids=lambda p: p.name
)
def test_examples_run(page, demo_datasets, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("demo").symlink_to(demo_datasets)
    if page.name in RENDERED_ELSEWHERE:
        monkeypatch.setattr("neurodecon.reports.page.embed", lambda figure: "")
    follow(page)


def test_the_tutorial_finds_what_it_promises(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = follow(TUTORIAL)
    truth = pd.read_csv(only(tmp_path / "fmriprep/sub-01", "*_events.tsv"), sep="\t")
    found = names["events"].onset.tolist()
    assert set(truth.onset) <= set(found) and len(found) <= len(truth) + 1
    regions, out = load(tmp_path / "fmriprep/truth", "regions.nii.gz"), tmp_path / "out/group"
    differs = load(out, "*between-group_stat-pCorrected*.gz") <= 0.05
    # A test at 0.05 may miss a few voxels, and the fit may spread an event to a few neighbours.
    for significant, is_true in ((names["significant"], (1, 2)), (differs, (1,))):
        responds = np.isin(regions, is_true)
        assert significant[responds].mean() >= 0.9
        assert significant[~responds].sum() <= 0.05 * significant.sum()
    effect = load(out, "*between-group_stat-effect*.gz")
    assert effect[regions == 1].mean() == pytest.approx(2.5, abs=0.4)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    for target in re.findall(r"\]\(([^)#:\s]+)[#)]", page.read_text()):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize("listing", ["README.md", "docs/conf.py"])
def test_every_page_is_listed(listing):
    listed = re.findall(r"[\w-]+\.md", (ROOT / listing).read_text())
    assert [page.name for page in ROOT.glob("docs/*.md") if page.name not in listed] == []


@pytest.mark.parametrize("page", GENERATED)
def test_generated_pages_are_current(page, capsysbinary):
    runpy.run_path(ROOT / "docs" / f"list_{GENERATED[page]}.py")
    assert capsysbinary.readouterr().out == (ROOT / "docs" / page).read_bytes(), "run `make docs`"


def test_the_manual_names_no_flag_that_the_commands_lack():
    context = click.Context(main)
    commands = [main.get_command(context, name) for name in COMMANDS]
    flags = {flag for command in commands for option in command.params for flag in option.opts}
    others = {"--help", "--version", "--showall"}  # the last is fslmeants'
    elsewhere = ("clusters.md", "benchmarks.md", "calibration.md")  # these run other programs too
    for page in ROOT.glob("docs/*.md"):
        named = set(re.findall(r"(?<![\w-])--[a-z][\w-]*", page.read_text()))
        assert page.name in elsewhere or named - flags <= others, page.name


@pytest.mark.parametrize("command", COMMANDS)
def test_help_ends_in_an_example(command):
    assert f"neurodecon {command} " in run(command, "--help").split("Example:")[1]


def test_help_imports_no_numerical_library():
    code = (
        "import sys; from neurodecon_cli.main import main; "
        "main(['--help'], standalone_mode=False); sys.exit('numpy' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)
