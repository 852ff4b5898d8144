"""Getting from the twin to a bench: drivers, init, bus, address, check, home and emulate."""

import contextlib
import json
import signal
import sys
import textwrap
import threading
from pathlib import Path
from typing import Annotated

import typer

from qw_bluesky.cli import options
from qw_bluesky.cli.running import chosen_layout, device_faults, opened_lab, run_plan

_File = Annotated[Path | None, typer.Argument(metavar="FILE", help="The profile to write.")]
_Port = Annotated[str, typer.Argument(metavar="PORT", help="Such as COM3 or /dev/ttyUSB0.")]
_Output = Annotated[Path | None, typer.Option(metavar="FILE", help="The same as giving FILE.")]


def drivers(
    name: Annotated[str | None, typer.Argument(help="Show this driver's options.")] = None,
    as_json: options.Json = False,
) -> None:
    """List the installed drivers, or one driver's options."""
    from qw_bluesky.devices.factory import installed, load_driver
    from qw_bluesky.display.text import columns, grid
    from qw_bluesky.lab.bench_setup import describe_driver

    if name is not None:
        load_driver(name)
    rows = [describe_driver(each) for each in ([name] if name else installed())]
    if as_json:
        return options.print_json(json.loads(json.dumps(rows, default=str)))
    table = [[row["name"], ", ".join(row["roles"]), row["package"], row["summary"]] for row in rows]
    print(grid(["driver", "for", "package", "what"], table))
    if name is not None:
        for role, known in rows[0]["options"].items():
            table = []
            for key, option in known.items():
                default = json.dumps(option["default"], default=str)
                table.append(
                    [key, "required" if option["required"] else default, option["meaning"]]
                )
            print(f"\nAs a {role}:\n{grid(['option', 'default', 'meaning'], table)}")
    for row in rows:
        if row["problem"]:
            print("", textwrap.fill(f"{row['name']}: {row['problem']}", columns()), sep="\n")


def init(
    file: _File = None,
    steps: Annotated[int, typer.Option(help="The walk's number of steps.")] = 4,
    layout: options.LayoutName = None,
    plates: Annotated[
        str, typer.Option(help="The walk's plates' driver: see qw drivers.")
    ] = "elliptec",
    awp: Annotated[
        str | None, typer.Option(help="The driver of the QWP, HWP and QWP. By default as --plates.")
    ] = None,
    stage: Annotated[
        str | None, typer.Option(help="The coupler stage's driver. By default as --plates.")
    ] = None,
    counter: Annotated[str, typer.Option(help="The counter's driver.")] = "tdc1",
    output: _Output = None,
    force: Annotated[bool, typer.Option("--force", help="Replace an existing file.")] = False,
    as_json: options.Json = False,
) -> None:
    """Write a commented profile for a bench, to FILE (bench.yaml)."""
    from qw_bluesky.archive.export import replacing
    from qw_bluesky.lab.bench_setup import template

    path = file or output or Path("bench.yaml")
    stage = stage or plates.replace("sim_plate", "sim_stage")
    optics = chosen_layout(layout, None if layout and Path(layout).is_file() else steps)
    text = template(path.name, optics, plates, awp or plates, stage, counter)
    if path.exists() and not force:
        raise ValueError(f"{path} exists. Name another file, or replace it with --force.")
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8")
    if as_json:
        return options.print_json({"profile": str(path)})
    print(f"Wrote {path}. Put in your ports and addresses, then: qw check --profile {path}")


def bus(port: _Port, as_json: options.Json = False) -> None:
    """List the Elliptec modules on a serial port, moving nothing."""
    from qw_bluesky.devices.drivers.elliptec import list_bus
    from qw_bluesky.display.text import grid

    with device_faults():
        found = list_bus(port)
    rows = [[address, f"ELL{info.model}", info.serial] for address, info in found.items()]
    header = ["address", "model", "serial"]
    if as_json:
        options.print_json([dict(zip(header, row, strict=True)) for row in rows])
    else:
        print(grid(header, rows) if rows else f"No module answers on {port}. Check its power.")


def address(
    port: _Port,
    new: Annotated[str, typer.Argument(metavar="ADDRESS", help="The new one: 0 to 9 or A to F.")],
    old: Annotated[str, typer.Option("--from", metavar="ADDRESS", help="Its present one.")] = "0",
    as_json: options.Json = False,
) -> None:
    """Give an Elliptec module a new address, which it keeps.

    Every new module has address 0, so connect them one at a time.
    """
    from qw_bluesky.devices.drivers.elliptec import set_address

    with device_faults():
        info = set_address(port, old, new)
    if as_json:
        options.print_json(
            {"address": new.upper(), "model": f"ELL{info.model}", "serial": info.serial}
        )
    else:
        print(f"The ELL{info.model} with serial {info.serial} now has address {new.upper()}.")


def check(
    file: Annotated[
        Path | None, typer.Argument(metavar="FILE", help="The same as --profile.")
    ] = None,
    profile: options.Profile = "sim",
    as_json: options.Json = False,
) -> None:
    """Validate a profile and connect to each of its instruments, moving nothing.

    The exit status is 2 for a fault in the profile, and 1 if an instrument fails.
    """
    from qw_bluesky.display.text import grid
    from qw_bluesky.lab.bench_setup import check_bench
    from qw_bluesky.lab.profile import load_profile

    with contextlib.redirect_stdout(sys.stderr):  # a plugin may print
        found = check_bench(load_profile(str(file or profile)))
    if as_json:
        options.print_json(found)
    else:
        table = []
        for row in found["devices"]:
            position = "" if row["position"] is None else f"{row['position']:.3f} {row['units']}"
            state = "not homed" if row["homed"] is False else "ok"
            cells = [row["name"], row["driver"], row["where"], row["found"] or "", position]
            table.append([*cells, state if row["ok"] else "FAILED"])
        print(grid(["device", "driver", "where", "found", "position", "state"], table))
        answered = sum(row["ok"] for row in found["devices"])
        kind = " The bench is simulated." if found["simulated"] else ""
        print(f"\n{answered} of {len(table)} devices answered. Nothing was moved.{kind}")
    for problem in found["problems"]:
        options.print_error(problem)
    if not found["ok"]:
        raise typer.Exit(1)


def home(
    names: Annotated[
        list[str] | None,
        typer.Argument(metavar="NAME", help="Such as hwp_0_0 or stage. By default every motor."),
    ] = None,
    profile: options.Profile = "sim",
    data: options.Data = None,
    seed: options.Seed = None,
    as_json: options.Json = False,
) -> None:
    """Send the mounts and the stage to their reference marks."""
    from qw_bluesky.plans import home as plan

    with opened_lab(profile, data, seed, quiet=as_json) as lab:
        result = run_plan(lab, plan(names))
    if as_json:
        return options.print_json(result)
    for what, which in result.items():
        if which:
            print(f"{what.capitalize()}: {', '.join(which)}")


def emulate(
    file: _File = None,
    motors: Annotated[
        str | None, typer.Option(help="elliptec (the default for a twin), apt, newport or epics.")
    ] = None,
    counter: Annotated[
        str | None, typer.Option(help="tdc1, or epics (the default with EPICS motors).")
    ] = None,
    profile: Annotated[
        str, typer.Option(help="A twin for the optics, or a real bench whose wiring to rehearse.")
    ] = "sim",
    twin: Annotated[
        str | None, typer.Option(help="Give the optics this twin's flaws, such as day_one's.")
    ] = None,
    steps: options.TwinSteps = None,
    seed: options.Seed = None,
    speed: Annotated[float, typer.Option(help="End moves and gates this many times sooner.")] = 1,
    output: _Output = None,
    as_json: options.Json = False,
) -> None:
    """Run emulated instruments until Ctrl-C, and write a profile for them to FILE (emulated.yaml).

    A twin's optics stand behind them, and the runs made on them are marked as simulated.
    """
    from qw_bluesky.archive.export import replacing
    from qw_bluesky.lab import emulation

    path = file or output or Path("emulated.yaml")
    if path.is_file() and not emulation.MARK.encode().startswith(path.read_bytes()[:20]):
        raise ValueError(f"{path} was not written by qw emulate. Name another file.")
    ended = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: ended.set())
    with emulation.emulate(
        profile, motors=motors, counter=counter, twin=twin, steps=steps, seed=seed, speed=speed
    ) as running:
        with replacing(path) as draft:  # a script may be waiting for the file
            draft.write_bytes(running.profile.read_bytes())
        if as_json:
            options.print_json({"profile": str(path.resolve()), "devices": running.entries})
        else:
            used = dict.fromkeys(entry["driver"] for entry in running.entries.values())
            print(f"Emulating {len(running.entries)} devices ({', '.join(used)}) until Ctrl-C.")
            print(f"In another terminal: qw run gaussian --refine 5 --profile {path}")
        sys.stdout.flush()
        while not ended.wait(0.2):
            pass
        with contextlib.suppress(ValueError):  # the twin may be dark
            shares = ", ".join(f"{share:.4f}" for share in running.twin.true_distribution())
            print(f"\nThe simulated bench's true output is now {shares}.", file=sys.stderr)


COMMANDS = (drivers, init, bus, address, check, home, emulate)
