"""What an installation holds, and the shape of the package."""

import ast
import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pandas as pd
import pytest
import yaml

import cyclogrid as cg
from cyclogrid.cli.options import manual_page

ROOT = Path(__file__).parents[1]
STAGES = [
    *("core", "reading", "simulate", "prepare", "forecasting", "verify", "spatial"),
    *("export", "plot", "report", "study", "explorer", "cli", "__main__"),
]


def installed(source, folder):
    """Installs cyclogrid alone into a folder, and gives a function that runs it from there."""
    options = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--target", folder / "site"]
    subprocess.run([sys.executable, "-m", "pip", "install", *options, source], check=True)

    def python(*arguments):
        environment = os.environ | {"PYTHONPATH": str(folder / "site")}
        result = subprocess.run(
            [sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True
        )
        assert result.returncode == 0, result.stderr
        return result.stdout

    assert python("-c", "import cyclogrid; print(cyclogrid.__file__)").startswith(str(folder))
    return lambda *arguments: python(folder / "site/bin/cyclogrid", *arguments)


def test_the_wheel_runs_the_study_on_the_real_archives(shared, tmp_path):
    subprocess.run([sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT], check=True)
    run = installed(next(tmp_path.glob("*.whl")), tmp_path)
    run("run", *(shared / "data" / "inmet").glob("*.zip"), "--out", "results")
    assert pd.read_csv(tmp_path / "results/stations.csv").used.sum() >= 66
    assert cg.load(tmp_path / "results/maps.nc").skill.shape[:2] == (14, 6)
    assert (tmp_path / "results/report.html").stat().st_size < 10e6


@pytest.mark.skipif(not (shutil.which("git") and (ROOT / ".git").exists()), reason="not a git checkout")
def test_the_demo_runs_when_installed_from_a_git_url(tmp_path):
    run = installed(f"git+{ROOT.as_uri()}", tmp_path)
    assert "simulated" in run("demo", "--sites", "6", "--days", "30", "--horizons", "1h", "--out", "demo")
    assert "imulated" in (tmp_path / "demo/report.html").read_text(encoding="utf-8")


def test_the_conda_environment_and_the_project_ask_for_the_same_python():
    version = (ROOT / ".python-version").read_text(encoding="utf-8").strip()
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    conda = yaml.safe_load((ROOT / "environment.yml").read_text(encoding="utf-8"))["dependencies"]
    assert project["requires-python"] == f">={version}"
    assert conda == [f"python={version}", "pip", {"pip": ["."]}]


def test_a_stage_imports_only_from_the_stages_before_it():
    backward = []
    for path in set((ROOT / "cyclogrid").rglob("*.py")) - {ROOT / "cyclogrid/__init__.py"}:
        later = STAGES[STAGES.index(path.relative_to(ROOT).parts[1].removesuffix(".py")) + 1 :]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("cyclogrid"):
                stages = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                backward += [(path.name, stage) for stage in stages if stage in later]
    assert not backward


def test_every_public_name_exists_and_is_in_the_manual():
    page = (ROOT / "docs/python.md").read_text(encoding="utf-8")
    assert not [name for name in cg.__all__ if not (getattr(cg, name).__doc__ and f"`{name}" in page)]


def test_the_manual_lists_the_options_as_they_are_defined():
    page = (ROOT / "docs/options.md").read_text(encoding="utf-8")
    assert page.strip() == manual_page(), "Run `make options`."
