import os
import re
import sys
import threading
from pathlib import Path
from unittest import mock

import bluesky.plans as bp
import pytest
from matplotlib import pyplot
from matplotlib.text import Text

from qw_bluesky import open_lab, open_runs
from qw_bluesky.display import figures, live
from qw_bluesky.plans import NoLightError, reproduce_paper, train_and_measure


@pytest.fixture(autouse=True)
def _no_figures_left():
    yield
    pyplot.close("all")


def panels(figure):
    return {axes.get_label(): axes for axes in figure.axes}


def test_the_figure_shows_the_training_the_scans_the_triangle_the_bars_and_what_is_left(lab):
    result = lab.RE(train_and_measure("gaussian", refine=1)).plan_result
    run = lab.runs[-1]
    figure = run.plot("run.png")
    training, scans, triangle, bars, residuals = figure.axes
    assert "SIMULATED" in figure.get_suptitle()
    assert 1 - training.lines[0].get_ydata() == pytest.approx(
        run.streams["training"][0]["training_fidelity"]
    )
    _, _, [intervals] = scans.containers[0]
    assert 1 - intervals.get_segments()[0][::-1, 1] == pytest.approx(
        [run.streams["scans"][0][end] for end in ("fidelity_low", "fidelity_high")]
    )
    ratios = [float(text.get_text().split()[0]) for text in triangle.texts]
    assert ratios == pytest.approx([r for row in result["coin_ratios"] for r in row], abs=1e-3)
    assert [bar.get_height() for bar in bars.patches] == result["measured"]
    assert list(residuals.containers[0][0].get_ydata()) == pytest.approx(run.measured - run.target)
    assert all(axes.get_legend() for axes in (training, scans, bars, residuals))
    assert pyplot.imread("run.png").std() > 0


def test_one_panel_has_a_columns_width_and_embedded_fonts_of_a_readable_size(history, qw):
    qw("show", 1, "--plot", "column.pdf", "--panel", "distribution", "--width-mm", 86)
    pdf = Path("column.pdf").read_bytes()
    width_pt = float(re.search(rb"/MediaBox \[ 0 0 (\S+)", pdf)[1])
    assert width_pt == pytest.approx(86 / 25.4 * 72, abs=0.01)
    assert b"/FontFile2" in pdf
    assert b"/Type3" not in pdf
    figure = open_runs()[1].plot("column.svg", panel="distribution", width_mm=86)
    assert list(panels(figure)) == ["distribution"]
    assert figure.get_suptitle() == "[SIMULATED]"
    assert min(text.get_fontsize() for text in figure.findobj(Text) if text.get_text()) >= 7


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--plot a.pdf --panel distrbution", "Did you mean 'distribution'"),
        ("--plot a.pdf --width-mm 8.6", "width_mm"),
        ("--panel table", "Add --plot"),
    ],
)
def test_a_bad_figure_is_refused_before_the_run(qw, options, message):
    assert message in qw("run", "uniform", *options.split(), status=2)
    assert len(open_runs()) == 0


def test_a_stock_scan_has_a_live_table_and_curve_and_later_a_text_and_figure(lab, capsys):
    lab.watch(plot=True)
    lab.RE(bp.scan([lab.bench.counter], lab.bench.plates[0][0], 0, 90, 7))
    run = lab.runs[-1]
    counts = [row["counter_coincidences"] for row in run.streams["primary"]]
    assert [int(line.split()[-1]) for line in capsys.readouterr().out.splitlines()[2:]] == counts
    for figure in (pyplot.gcf(), run.plot("scan.png")):
        x, y = figure.axes[0].containers[0][0].get_data()
        assert (list(x), list(y)) == ([0, 15, 30, 45, 60, 75, 90], counts)
        assert "unfinished" not in figure.get_suptitle()
    assert f"Highest counter_coincidences: {max(counts)} at hwp_0_0 = 45" in str(run)


def test_the_live_figure_fills_in_at_each_count(lab):
    plot, heights = live.LivePlot(), []
    lab.RE(train_and_measure("uniform"))
    for name, document in lab.runs[-1].documents():
        plot(name, document)
        if name == "event" and "mode" in document["data"]:
            plot._draw()
            heights.append([bar.get_height() for bar in panels(pyplot.gcf())["counts"].patches])
    counts = [row["counter_coincidences"] for row in lab.runs[-1].streams["primary"]]
    assert heights == [counts[:n] + [0] * (5 - n) for n in range(1, 6)]


def test_every_kind_of_run_prints_and_plots(lab):
    lab.RE(reproduce_paper())
    lab.RE(bp.count([lab.bench.counter]))
    with open_lab(steps=13) as long:
        long.RE(train_and_measure("uniform", method="direct"))
    lab.twin.source_on = False
    with pytest.raises(NoLightError):
        lab.RE(train_and_measure("uniform"))
    for run, text in zip(lab.runs, ["0.965", "1 primary", "+13", "No light"], strict=True):
        assert text in str(run)
        assert "SIMULATED" in str(run)
        assert run.plot("run.svg").axes
    assert repr(lab.runs).count("simulated") == 4


@pytest.mark.skipif(os.name != "posix", reason="Windows forbids such a file name")
def test_a_users_text_stays_text(lab, tmp_path):
    name = "[bold]$\\x$\t.csv"
    (tmp_path / name).write_text("1,1,1,1,1")
    lab.RE(train_and_measure(name))
    assert "[bold]$\\x$?.csv" in repr(lab.runs)
    assert "[bold]$\\x$?.csv" in lab.runs[-1].plot("run.png").get_suptitle()


def test_watching_prints_each_scan_and_redraws_one_figure_on_the_main_thread(
    lab, capsys, monkeypatch
):
    threads, draw = set(), figures.draw_run

    def spy(*args, **kwargs):
        threads.add(threading.current_thread())
        draw(*args, **kwargs)

    monkeypatch.setattr(figures, "draw_run", spy)
    lab.watch(plot=True)
    lab.RE(train_and_measure("uniform"))
    result = lab.RE(train_and_measure("gaussian", refine=1)).plan_result
    assert f"{result['fidelity']:.4f}" in capsys.readouterr().out.splitlines()[-1]
    assert len(pyplot.get_fignums()) == 1
    assert f"{result['fidelity']:.4f}" in panels(pyplot.gcf())["distribution"].get_title()
    assert threads == {threading.main_thread()}


def test_a_broken_display_only_warns(lab, monkeypatch, caplog):
    monkeypatch.setattr(live, "headline", None)
    monkeypatch.setattr(figures, "draw_run", None)
    lab.watch(plot=True)
    assert lab.RE(train_and_measure("uniform")).exit_status == "success"
    assert "live display failed" in caplog.text
    assert "live plot failed" in caplog.text


def test_with_qt_the_wait_is_blueskys_own_which_serves_other_callbacks(lab, monkeypatch):
    """Qt is no dependency, so this checks only that its loop is handed the wait."""
    waits, qt = [], mock.Mock()
    monkeypatch.setattr("matplotlib.get_backend", lambda: "qtagg")
    monkeypatch.setitem(sys.modules, "matplotlib.backends.qt_compat", qt)
    monkeypatch.setattr(live.DefaultDuringTask, "block", lambda _, done: waits.append(done.wait()))
    lab.watch(plot=True)
    lab.RE(bp.count([lab.bench.counter]))
    assert waits == [True]
    qt.QtCore.QTimer().start.assert_called_once()


def test_a_notebook_shows_each_figure_once(history):
    """A kernel of its own, as Jupyter starts one."""
    from jupyter_client.manager import run_kernel

    def pictures(code):
        outputs = []
        reply = kernel.execute_interactive(code, output_hook=outputs.append, timeout=200)
        assert reply["content"]["status"] == "ok"
        shown = [o for o in outputs if o["msg_type"] in ("display_data", "execute_result")]
        return sum("image/png" in each["content"]["data"] for each in shown)

    environment = {key: value for key, value in os.environ.items() if key != "MPLBACKEND"}
    with run_kernel(env=environment) as kernel:
        assert pictures("%load_ext qw_bluesky") == 0
        cells = ("RE(train_and_measure('uniform'))", "runs[-1].plot()", "figure = runs[1].plot()")
        assert [pictures(cell) for cell in cells] == [1, 1, 1]
