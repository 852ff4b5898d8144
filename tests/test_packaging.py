import json
import os
import shutil
import subprocess
import sys
import zipfile

from helpers import ROOT, python

FOLDERS = ("qw_bluesky", "devices", "plans", "profiles")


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
