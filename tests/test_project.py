"""The manual and the packaging stay true to the code."""

import ast
import re
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import pytest
import typer

from onboard._cli import application

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SOURCES = [*ROOT.glob("onboard/**/*.py"), *ROOT.glob("simulator/**/*.py")]


@pytest.fixture(scope="module")
def flags():
    """Each command's flags."""
    return {
        name: {flag for each in command.params for flag in (*each.opts, *each.secondary_opts)} | {"--help"}
        for name, command in typer.main.get_command(application()).commands.items()
    }


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_links_to_what_exists_and_uses_real_flags(page, flags):
    text = page.read_text()
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"
    for command, rest in re.findall(
        r"(?:^|`)onboard ([a-z][a-z-]+)( -[^`#|&\n]*| [^`#|&\n]* -[^`#|&\n]*)", text, re.M
    ):
        assert set(re.findall(r" (--[a-z][\w-]*)", rest)) <= flags[command], f"onboard {command}{rest}"


def test_the_readme_lists_every_page_and_the_code_names_no_other():
    names = {page.name for page in PAGES[1:]}
    assert set(re.findall(r"\(docs/([\w-]+\.md)", PAGES[0].read_text())) == names
    for path in SOURCES:
        assert set(re.findall(r"docs/([\w-]+\.md)", path.read_text())) <= names, path


def test_no_two_classes_share_a_name():
    """But for the two bodies of one kernel, and the simulator's own public message."""
    homes = defaultdict(set)
    for path in SOURCES:
        for node in ast.parse(path.read_text()).body:
            if isinstance(node, ast.ClassDef):
                homes[node.name.lstrip("_")].add(path.parent if "_kernels" in path.parts else path)
    assert {name for name, places in homes.items() if len(places) > 1} == {"Message"}


def test_the_manuals_python_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = [code for page in PAGES for code in re.findall(r"```python\n(.*?)```", page.read_text(), re.S)]
    assert examples
    for code in examples:
        exec(code, {"__name__": "example"})


def test_every_module_imports_without_the_extras():
    program = """
import importlib, pkgutil, sys
sys.modules.update(dict.fromkeys(["cupy", "cupyx", "dask", "distributed", "fastsar", "h5py", "sigmf"]))
sys.modules.update(dict.fromkeys(["lxml", "pymavlink", "pyulog", "sarkit"]))
import onboard, simulator
for package in (onboard, simulator):
    for module in pkgutil.walk_packages(package.__path__, package.__name__ + "."):
        if not (module.name.endswith("__main__") or ".gpu" in module.name):
            importlib.import_module(module.name)
"""
    subprocess.run([sys.executable, "-c", program], check=True)
