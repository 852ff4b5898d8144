"""Install the wheel, the sdist and a git URL, each in a clean environment, and try each out.

It installs the last commit, with the newest dependencies that it allows. Each environment takes
over 1 GB and is deleted afterwards. Name forms as arguments to try only those, and give
--python to make the environments with another interpreter.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
import time
import urllib.request
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
FORMS = ("wheel", "sdist", "git")
MAIN_JOB = ("run", "gaussian", "--refine", "5", "--seed", "1", "--json")
# pip says this of an index on disk that lacks a package: it is about the machine's settings.
INDEX_NOTE = re.compile(r"WARNING: Location 'file:\S+' is ignored: .*\n")


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    done.stderr = INDEX_NOTE.sub("", done.stderr)
    if done.returncode:
        sys.exit(f"{' '.join(map(str, command))} failed:\n{done.stdout}{done.stderr}")
    return done


def build(folder):
    """What to give pip for each form."""
    source = folder / "source"
    run("git", "clone", "--quiet", ROOT, source)
    run(sys.executable, "-m", "build", "--outdir", folder, source)
    return {
        "wheel": next(folder.glob("*.whl")),
        "sdist": next(folder.glob("*.tar.gz")),
        "git": f"git+{source.as_uri()}",
    }


def dashboard_page(qw, **options):
    command = (qw, "dashboard", "--port", "0", "--json")
    with subprocess.Popen(command, stdout=subprocess.PIPE, **options) as server:
        try:
            address = json.loads(server.stdout.readline())["url"]
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            return direct.open(address, timeout=60).read().decode()
        finally:
            server.terminate()


def try_out(requirement, folder, python):
    """The main job's fidelity, and all that the install and the commands warned of."""
    tools, elsewhere = folder / "env" / "bin", folder / "elsewhere"
    elsewhere.mkdir()
    env = {key: value for key, value in os.environ.items() if not key.startswith(("PYTHON", "QW_"))}
    env |= {"QW_DATA": str(elsewhere / "data"), "PIP_DISABLE_PIP_VERSION_CHECK": "1"}
    options = {"cwd": elsewhere, "env": env}
    run(python, "-m", "venv", tools.parent)
    install = run(tools / "pip", "install", "--quiet", requirement, **options)
    run(tools / "pip", "check", **options)
    job = run(tools / "qw", *MAIN_JOB, **options)
    result = json.loads(job.stdout)
    listing = run(tools / "qw", "runs", "--json", **options)
    report = run(tools / "qw", "report", **options)  # it needs the package's template
    # This needs its other data files. It rightly says that the queue extra is not installed.
    run(tools / "qw", "servers", "servers", **options)
    if not (elsewhere / "servers" / "tiled.yml").exists():
        sys.exit("The servers' settings were not written.")
    read_back = "import qw_bluesky as qw\nwith qw.open_lab() as lab: print(lab.db[-1].start['uid'])"
    catalog = run(tools / "python", "-c", read_back, **options)
    if result["uid"] not in listing.stdout or result["uid"] not in catalog.stdout:
        sys.exit("The run was not stored.")
    if f"{result['fidelity']:.4f}" not in dashboard_page(tools / "qw", **options):
        sys.exit("The dashboard does not show the run.")
    steps = (install, job, listing, report, catalog)
    return result["fidelity"], "".join(done.stderr for done in steps)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("forms", nargs="*", default=FORMS, metavar="|".join(FORMS))
    parser.add_argument("--python", default=sys.executable)
    options = parser.parse_args()
    is_clean = True
    with tempfile.TemporaryDirectory() as built:
        requirements = build(Path(built))
        for form in options.forms:
            began = time.perf_counter()
            with tempfile.TemporaryDirectory() as folder:
                fidelity, warnings = try_out(requirements[form], Path(folder), options.python)
            is_clean &= fidelity > 0.99 and not warnings
            took_s = time.perf_counter() - began
            outcome = warnings or "no warnings"
            print(f"{form:6} F = {fidelity:.4f}  {took_s:4.0f} s  {outcome}", flush=True)
    sys.exit(not is_clean)


if __name__ == "__main__":
    main()
