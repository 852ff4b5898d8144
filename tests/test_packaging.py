import ast
import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
import zipfile
from importlib.metadata import packages_distributions

import yaml
from helpers import ROOT, python

FOLDERS = ("qw_bluesky", "devices", "plans", "profiles")
# A dependency of Tiled, declared only to bound it.
BOUNDS = {"opentelemetry-exporter-otlp-proto-http"}


def test_the_wheel_is_complete_and_runs_the_main_job_from_another_folder(tmp_path):
    source = tmp_path / "source"
    for folder in FOLDERS:  # without the symbolic links, as Windows checks out
        ignore = shutil.ignore_patterns("__pycache__", *FOLDERS)
        shutil.copytree(ROOT / folder, source / folder, ignore=ignore)
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    expected = {
        f"qw_bluesky/{path.relative_to(source).as_posix().removeprefix('qw_bluesky/')}"
        for folder in FOLDERS
        for path in (source / folder).rglob("*.*")
    }
    build = [sys.executable, "-m", "build", "--no-isolation", "--outdir", "dist", source]
    subprocess.run(build, check=True, capture_output=True)  # the sdist, then its wheel
    with zipfile.ZipFile(next((tmp_path / "dist").glob("*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if ".dist-info/" not in name} == expected
        wheel.extractall("site")

    output = python(
        "import sys, qw_bluesky.cli, qw_bluesky.plans\n"
        "print(qw_bluesky.plans.__file__)\n"
        "sys.argv[1:] = ['run', 'gaussian', '--refine', '5', '--seed', '1', '--json']\n"
        "qw_bluesky.cli.main()",
        env=os.environ | {"PYTHONPATH": str(tmp_path / "site")},
    )
    location, result = output.splitlines()
    assert location.startswith(str(tmp_path / "site"))
    assert json.loads(result)["fidelity"] > 0.99


def _names(requirements):
    return {re.sub(r"[-_.]+", "-", re.match(r"[\w.-]+", each)[0]).lower() for each in requirements}


def _imported_modules():
    modules = set()
    for path in (path for folder in FOLDERS for path in (ROOT / folder).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                modules.update(alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                modules.add(node.module)
    return {name.partition(".")[0] for name in modules} - sys.stdlib_module_names - {"qw_bluesky"}


def test_the_declared_dependencies_are_the_imported_ones():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = project["optional-dependencies"]
    optional = _names(each for name in extras.keys() - {"dev", "peers"} for each in extras[name])
    providers = packages_distributions() | {"Swabian": ["Swabian-TimeTagger"]}  # seldom installed
    imported = _names(providers.get(module, [module])[0] for module in _imported_modules())
    assert imported - optional == _names(project["dependencies"]) - BOUNDS


def test_the_workflow_calls_the_make_targets_of_the_ci_script():
    workflow = yaml.safe_load((ROOT / ".github/workflows/ci.yml").read_text(encoding="utf-8"))
    (job,) = workflow["jobs"].values()
    commands = [step["run"] for step in job["steps"] if step.get("run", "").startswith("make ")]
    assert commands == re.findall(r"(?m)^make .*", (ROOT / ".ci/run").read_text(encoding="utf-8"))
