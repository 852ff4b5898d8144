"""How long each command takes from a cold process, as a multiple of importing Bluesky and ophyd.

The commands take turns, and each one's median counts. A first round is thrown away: it fills the
caches of bytecode and compiled loops. `qw shell` is timed to its prompt on a terminal, and the
others to their exit. CPU time, which a busy machine disturbs less, is always to the exit.
"""

import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pexpect

ROUNDS = int(sys.argv[1]) if sys.argv[1:] else 7
PEER = "import bluesky, ophyd"
QW = str(Path(sys.executable).with_name("qw"))
COMMANDS = ("--help", "train gaussian", "run gaussian", "runs", "shell")
MOST_FOR_HELP = 0.5


def cpu_s():
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    return used.ru_utime + used.ru_stime


def timed(name, env):
    """Seconds by the clock, and of CPU."""
    began, before = time.perf_counter(), cpu_s()
    if name == "shell":
        with pexpect.spawn(QW, [name], env=env, timeout=120) as shell:
            shell.expect(r"In \S*\[")
            took_s = time.perf_counter() - began
            shell.sendline("exit")
            shell.expect(pexpect.EOF)
    else:
        command = [sys.executable, "-c", PEER] if name == PEER else [QW, *name.split()]
        subprocess.run(command, env=env, check=True, stdout=subprocess.DEVNULL)
        took_s = time.perf_counter() - began
    return took_s, cpu_s() - before


def main():
    unwanted = ("QW_", "PYTHONDONTWRITEBYTECODE")
    env = {key: value for key, value in os.environ.items() if not key.startswith(unwanted)}
    with tempfile.TemporaryDirectory() as folder:
        env |= {"QW_DATA": f"{folder}/data", "IPYTHONDIR": f"{folder}/ipython", "TERM": "xterm"}
        rounds = [{name: timed(name, env) for name in (PEER, *COMMANDS)} for _ in range(ROUNDS + 1)]
    wall, cpu = (
        {name: statistics.median(each[name][kind] for each in rounds[1:]) for name in rounds[0]}
        for kind in (0, 1)
    )
    print(f"{'':22} {'time':>7} {'ratio':>6} {'CPU':>8} {'ratio':>6}")
    for name in wall:
        print(
            f"{name if name == PEER else f'qw {name}':22} {wall[name]:5.2f} s "
            f"{wall[name] / wall[PEER]:6.2f} {cpu[name]:6.2f} s {cpu[name] / cpu[PEER]:6.2f}"
        )
    if wall["--help"] > MOST_FOR_HELP * wall[PEER]:
        sys.exit(f"qw --help takes more than {MOST_FOR_HELP} of the time of the imports.")


if __name__ == "__main__":
    main()
