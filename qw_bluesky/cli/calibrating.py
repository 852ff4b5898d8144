"""The commands that measure the bench itself, and ``qw robustness``."""

from typing import Annotated

import typer

from qw_bluesky.cli import options
from qw_bluesky.cli.running import check_plot, chosen_layout, opened_lab, print_run, run_plan


def commission(
    count_time: Annotated[
        float | None, typer.Option(help="Seconds of each count. By default to suit the rate.")
    ] = None,
    plot: options.Plot = None,
    profile: options.Profile = "sim",
    data: options.Data = None,
    seed: options.Seed = None,
    steps: options.TwinSteps = None,
    realtime: options.Realtime = False,
    as_json: options.Json = False,
) -> None:
    """Find a new bench's delay, modes, wiring and zeros, and calibrate it.

    The exit status is 1 if it could not be calibrated. The findings then say why.
    """
    check_plot(plot)
    with opened_lab(profile, data, seed, steps, realtime, quiet=as_json) as lab:
        from qw_bluesky import plans

        result = run_plan(lab, plans.commission(count_time=count_time))
    print_run(lab, result, as_json, plot)
    if not result["calibrated"]:
        raise typer.Exit(1)


def calibrate(
    context: typer.Context,
    align: Annotated[
        bool,
        typer.Option(help="First find the modes' centres. A coupler moved by hand needs --align."),
    ] = True,
    count_time: Annotated[
        float | None, typer.Option(help="Seconds at each mode. By default to suit the rate.")
    ] = None,
    scans: Annotated[
        int | None, typer.Option(help="Settings to scan. By default 38 for four steps.")
    ] = None,
    plot: options.Plot = None,
    profile: options.Profile = "sim",
    data: options.Data = None,
    seed: options.Seed = None,
    steps: options.TwinSteps = None,
    realtime: options.Realtime = False,
    as_json: options.Json = False,
) -> None:
    """Measure the bench's flaws. Later runs on it allow for them."""
    check_plot(plot)
    with opened_lab(profile, data, seed, steps, realtime, quiet=as_json) as lab:
        from qw_bluesky import plans

        # Its checks come before its first message, and so before the alignment moves anything.
        next(plans.calibrate(count_time=count_time, scans=scans, bench=lab.bench))
        source = context.get_parameter_source("align")
        if lab.bench.stage_by_hand and source and source.name == "DEFAULT":
            align = False
        if align and lab.bench.stage is not None:
            aligned = run_plan(lab, plans.align_coupler(count_time=count_time))
            if not as_json:
                print(f"\n{lab.runs[aligned['uid']]}\n")
        result = run_plan(lab, plans.calibrate(count_time=count_time, scans=scans))
    print_run(lab, result, as_json, plot)


def delay(
    count_time: Annotated[
        float | None, typer.Option(help="Seconds of each count, by default 1.")
    ] = None,
    max_delay_ns: Annotated[float, typer.Option(help="How far to look, to either side.")] = 200,
    plot: options.Plot = None,
    profile: options.Profile = "sim",
    data: options.Data = None,
    seed: options.Seed = None,
    steps: options.TwinSteps = None,
    realtime: options.Realtime = False,
    as_json: options.Json = False,
) -> None:
    """Find the cables' delay. Later runs on the bench take it out."""
    check_plot(plot)
    with opened_lab(profile, data, seed, steps, realtime, quiet=as_json) as lab:
        from qw_bluesky.plans import find_delay

        result = run_plan(lab, find_delay(count_time=count_time, max_delay_ns=max_delay_ns))
    print_run(lab, result, as_json, plot)


def visibility(
    count_time: Annotated[
        float | None, typer.Option(help="Seconds of each count, by default 1.")
    ] = None,
    plot: options.Plot = None,
    profile: options.Profile = "sim",
    data: options.Data = None,
    seed: options.Seed = None,
    steps: options.TwinSteps = None,
    realtime: options.Realtime = False,
    as_json: options.Json = False,
) -> None:
    """Measure each interferometer's visibility and phase, to know which displacer to tilt."""
    check_plot(plot)
    with opened_lab(profile, data, seed, steps, realtime, quiet=as_json) as lab:
        from qw_bluesky.plans import measure_visibility

        result = run_plan(lab, measure_visibility(count_time=count_time))
    print_run(lab, result, as_json, plot)


def g2(
    count_time: Annotated[float, typer.Option(help="Seconds of counting in all.")] = 10,
    max_delay_ns: Annotated[float, typer.Option(help="Half the curve's width.")] = 30,
    plot: options.Plot = None,
    profile: options.Profile = "sim",
    data: options.Data = None,
    seed: options.Seed = None,
    steps: options.TwinSteps = None,
    realtime: options.Realtime = False,
    as_json: options.Json = False,
) -> None:
    """Measure the heralded g2(0), to check that the source gives single photons."""
    check_plot(plot)
    with opened_lab(profile, data, seed, steps, realtime, quiet=as_json) as lab:
        from qw_bluesky.plans import measure_g2

        result = run_plan(lab, measure_g2(count_time=count_time, max_delay_ns=max_delay_ns))
    print_run(lab, result, as_json, plot)


def robustness(
    target: options.Target,
    steps: options.Steps = None,
    layout: options.LayoutName = None,
    polarization: options.Polarization = None,
    angle_error_deg: Annotated[
        float, typer.Option(help="Of each plate, as a standard deviation.")
    ] = 0.3,
    phase_error_rad: Annotated[
        float, typer.Option(help="Of each path, as a standard deviation.")
    ] = 0.07,
    seed: Annotated[int, typer.Option(help="Which random benches to try.")] = 0,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Compare how the gradient and direct tables bear a bench's errors."""
    from qw_bluesky import walk
    from qw_bluesky.display.robustness import plot_robustness

    check_plot(plot)
    optics = chosen_layout(layout, steps, target)
    spreads = {
        method: walk.robustness(
            walk.train(target, None, polarization, method, layout=optics),
            angle_error_deg=angle_error_deg,
            phase_error_rad=phase_error_rad,
            seed=seed,
        )
        for method in (["gradient", "direct"] if optics.is_per_site else ["gradient"])
    }
    if as_json:
        found = {name: {"median": s.median, "interval": s.interval} for name, s in spreads.items()}
        options.print_json({"simulated": True, **found})
    else:
        print("Simulated fidelity without feedback:")
        for name, spread in spreads.items():
            low, high = spread.interval
            print(f"{name:<9} median {spread.median:.4f}, 9 in 10 from {low:.4f} to {high:.4f}")
    if plot is not None:
        plot_robustness(spreads, plot)


COMMANDS = (commission, calibrate, delay, visibility, g2, robustness)
