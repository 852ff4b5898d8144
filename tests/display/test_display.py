import os
import threading

import bluesky.plans as bp
import pytest
from matplotlib import pyplot

from qw_bluesky import open_lab
from qw_bluesky.display import figures, live
from qw_bluesky.plans import NoLightError, reproduce_paper, train_and_measure


@pytest.fixture(autouse=True)
def _no_figures_left():
    yield
    pyplot.close("all")


def test_the_figure_shows_the_curve_the_triangle_and_the_bars(lab):
    result = lab.RE(train_and_measure("gaussian", refine=1)).plan_result
    run = lab.runs[-1]
    figure = run.plot("run.png")
    curve, triangle, bars, _ = figure.axes
    assert "SIMULATED" in figure.get_suptitle()
    assert 1 - curve.lines[0].get_ydata() == pytest.approx(
        run.streams["training"][0]["training_fidelity"]
    )
    ratios = [float(text.get_text().split()[0]) for text in triangle.texts]
    assert ratios == pytest.approx([r for row in result["coin_ratios"] for r in row], abs=1e-3)
    assert [bar.get_height() for bar in bars.patches] == result["measured"]
    assert pyplot.imread("run.png").std() > 0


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

    def spy(*args):
        threads.add(threading.current_thread())
        draw(*args)

    monkeypatch.setattr(figures, "draw_run", spy)
    lab.watch(plot=True)
    lab.RE(train_and_measure("uniform"))
    result = lab.RE(train_and_measure("gaussian", refine=1)).plan_result
    assert f"{result['fidelity']:.4f}" in capsys.readouterr().out.splitlines()[-1]
    assert len(pyplot.get_fignums()) == 1
    assert f"{result['fidelity']:.4f}" in pyplot.gcf().axes[2].get_title()
    assert threads == {threading.main_thread()}


def test_a_broken_display_only_warns(lab, monkeypatch, caplog):
    monkeypatch.setattr(live, "headline", None)
    monkeypatch.setattr(figures, "draw_run", None)
    lab.watch(plot=True)
    assert lab.RE(train_and_measure("uniform")).exit_status == "success"
    assert "live display failed" in caplog.text
    assert "live plot failed" in caplog.text
