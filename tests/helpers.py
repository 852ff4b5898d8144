import subprocess
import sys
from pathlib import Path

from qw_bluesky.lab.assembly import assemble
from qw_bluesky.lab.profile import load_profile

ROOT = Path(__file__).parent.parent
QW = [sys.executable, "-m", "qw_bluesky.cli"]


def twin_bench(profile="sim", seed=1, **overrides):
    """A bench and its twin, with no lab."""
    return assemble(load_profile(profile, seed=seed, noise_seed=seed, **overrides))


def events(documents, stream):
    descriptors = {d["uid"] for n, d in documents if n == "descriptor" and d["name"] == stream}
    return [d for n, d in documents if n == "event" and d["descriptor"] in descriptors]


def rows(documents, stream):
    return [event["data"] for event in events(documents, stream)]


def python(code, **kwargs):
    """Run `code` in a process of its own, and return what it printed."""
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, timeout=240, **kwargs
    )
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout
