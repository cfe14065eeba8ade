"""What the plots draw."""

from functools import cache

import numpy as np
import pytest
import sympy as sp
from gallery import (
    FEATURES,
    LABELS,
    PAPER,
    error_rates,
    kurtosis,
    michaelis_menten,
    of_one_form,
    one_variable,
    ridge_logistic,
    rosenbrock,
    softmax,
)
from matplotlib.figure import Figure
from PIL import Image
from problems import logistic, seeded

import shom_model as shom
from shom_model import plot


@pytest.fixture
def ax():
    return Figure(figsize=(4, 3), dpi=50).subplots()


def curves(ax):
    return {line.get_label(): np.array(line.get_data(), dtype=float) for line in ax.lines}


@cache
def in_a_disc():
    problem = logistic(*seeded(40, 2), constraints=lambda x: [x.dot(x) <= 0.25], bounds=(-0.45, None))
    return plot.observe(problem, [0.3, 0.3], **PAPER | {"batch_size": 25})


@cache
def on_a_line():
    return plot.observe(one_variable(), [2.0], constants="certified")


def test_convergence_draws_each_history_under_its_own_label(ax):
    labels = ["_first", r"costs $5 or $\oops"]
    results = {
        label: shom.solve(ridge_logistic(), order=k + 1, solver="newton") for k, label in enumerate(labels)
    }
    assert plot.convergence(results, optimum=0.25, against="iterations", ax=ax) is ax
    for line, result in zip(ax.lines, results.values(), strict=True):
        assert list(line.get_xdata()) == [record.iterations for record in result.history]
        assert line.get_ydata() == pytest.approx([record.objective - 0.25 for record in result.history])
    assert [text.get_text().replace(r"\$", "$") for text in ax.get_legend().get_texts()] == labels
    ax.figure.draw_without_rendering()


def test_the_gap_of_a_maximisation_closes(ax):
    gaps = plot.convergence(shom.solve(kurtosis(2), [1, 0]), ax=ax).lines[0].get_ydata()
    assert gaps[0] > 0.1
    assert gaps[-1] < 1e-12


def test_surrogates_of_logistic_loss_are_the_textbooks(ax):
    at, row = np.array([0.5, 0, 1, 0]), -LABELS[3] * FEATURES[3]
    assert plot.surrogates(ridge_logistic(), at, term=3, ax=ax) is ax
    drawn = curves(ax)
    distance, term = drawn["term"]
    s, t = np.linalg.norm(row) * distance, row @ at
    assert term == pytest.approx(np.logaddexp(0, t + s))
    first = np.logaddexp(0, t) + s / (1 + np.exp(-t)) + s**2 / 8
    assert drawn["surrogate, $p = 1$"][1] == pytest.approx(first, rel=2e-3)
    for order in (1, 2, 3):
        gap = drawn[f"surrogate, $p = {order}$"][1] - term
        assert gap.min() == pytest.approx(0, abs=1e-14)


def test_a_maximised_term_lies_above_its_surrogates_where_they_are_proven(ax):
    drawn = curves(plot.surrogates(kurtosis(), [0.5] * 4, ax=ax))
    for order in (1, 2, 3):
        assert np.all(drawn[f"surrogate, $p = {order}$"][1] <= drawn["term"][1] + 1e-12)


def test_without_a_bound_only_a_given_constant_makes_a_surrogate(ax):
    plot.surrogates(of_one_form(lambda t, y: sp.exp(t)), orders=[1, 2], constants={1: 5.0}, ax=ax)
    assert {"surrogate, $p = 1$", "$p = 2$ (no bound)"} <= set(curves(ax))
    assert "surrogate, $p = 2$" not in curves(ax)


def test_the_taylor_error_has_slope_p_plus_1_under_its_bound(ax):
    assert plot.taylor_error(ridge_logistic(), [0.5, 0, 1, 0], ax=ax) is ax
    drawn = curves(ax)
    for order in (1, 2, 3):
        ((label, (distance, error)),) = [
            item for item in drawn.items() if item[0].startswith(f"$p = {order}$")
        ]
        assert float(label.split()[-1]) == pytest.approx(order + 1, abs=0.03)
        assert np.all(error <= 1.02 * drawn[f"_bound, $p = {order}$"][1][-len(distance) :])


def test_iterates_anchors_and_constraints(ax):
    run = in_a_disc()
    assert plot.iterates(run, step=3, ax=ax) is ax
    assert pytest.approx(np.vstack([[0.3, 0.3], run.iterates[:4]])) == curves(ax)["iterates"].T
    (rings,) = [part for part in ax.collections if part.get_label() == "_anchors"]
    assert np.array(rings.get_offsets()) == pytest.approx(run.anchors(3)[0])
    (edge,) = [part for part in ax.collections if list(getattr(part, "levels", [])) == [0]]
    assert np.linalg.norm(edge.get_paths()[0].vertices, axis=1) == pytest.approx(0.5, abs=1e-3)


def test_the_plots_of_the_theory(ax):
    run = in_a_disc()
    assert plot.descent(run, steps=5, ax=ax) is ax
    assert curves(ax)["objective"][1][1:] == pytest.approx([run.problem.value(x) for x in run.iterates[:5]])
    ax.clear()
    assert plot.lyapunov(run, ax=ax) is ax
    assert ax.lines[1].get_ydata()[0] == pytest.approx(np.linalg.norm([0.3, 0.3] - run.optimum) ** 3)
    floor = ax.lines[2].get_ydata()
    assert floor[1] / floor[0] == pytest.approx(1 - 25 / 40)
    ax.clear()
    assert plot.local_order([on_a_line()], ax=ax) is ax
    assert float(ax.lines[0].get_label().split()[-1]) == pytest.approx(2, abs=0.2)
    ax.figure.draw_without_rendering()


@pytest.mark.parametrize("run", [in_a_disc, on_a_line])
def test_the_animation_has_a_different_frame_for_each_step(run, ax, tmp_path):
    assert plot.animation(run(), steps=2, file=tmp_path / "steps.gif", ax=ax) is ax
    with Image.open(tmp_path / "steps.gif") as picture:
        assert picture.n_frames == 2  # Pillow merges frames that are alike
    if run is on_a_line:
        assert np.all(curves(ax)["surrogate"][1] >= curves(ax)["objective"][1] - 1e-12)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: plot.convergence([]), "no run"),
        (lambda: plot.convergence(one_variable()), "not a Problem"),
        (lambda: plot.convergence(on_a_line().result, against="time"), "seconds"),
        (lambda: plot.iterates(on_a_line()), "two variables"),
        (lambda: plot.iterates(in_a_disc(), window=(0, 1)), "left, right"),
        (lambda: plot.iterates(in_a_disc(), step=999), "counted from 0"),
        (lambda: plot.descent(on_a_line().result), "observe"),
        (lambda: plot.animation(on_a_line(), file="steps.txt"), "gif"),
        (lambda: plot.surrogates(ridge_logistic(), term=40), "0 to 39"),
        (lambda: plot.surrogates(ridge_logistic(), direction=[0] * 4), "zero"),
        (lambda: plot.taylor_error(kurtosis(), [9] * 4), "outside"),
        (lambda: plot.surrogates(one_variable(), ax="left"), "axes"),
    ],
)
def test_bad_input_is_named(draw, message):
    with pytest.raises(shom.OptionError, match=message):
        draw()


def test_the_default_line_is_not_softmaxs_flat_one(ax):
    assert np.ptp(curves(plot.surrogates(softmax(), np.arange(12) / 10, ax=ax))["term"][1]) > 1


@pytest.mark.parametrize("is_bounded", [True, False])
def test_a_curve_fit_is_drawn_without_a_needle(is_bounded, ax):
    drawn = curves(plot.surrogates(michaelis_menten(is_bounded), [200, 0.1], orders=[1, 2], ax=ax))
    term, top = drawn["term"][1], ax.get_ylim()[1]
    assert np.mean(term > term.min() + 0.1 * np.ptp(term)) > 0.2
    for order in (1, 2) * is_bounded:
        assert np.mean(drawn[f"surrogate, $p = {order}$"][1] < top) > 0.2


def test_every_frame_shows_its_step(ax):
    proven = {"constants": "certified", "metric": "identity"}
    run = plot.observe(rosenbrock(), [-1.2, 1], order=1, max_epochs=30, optimum=[1, 1], **proven)
    draw = plot.animation(run, steps=20, ax=ax).animation._func
    for step in (0, 19):
        draw(step)
        widths = np.ptp([ax.get_xlim(), ax.get_ylim()], axis=1)
        assert 0.07 <= np.max(np.abs(run.iterates[step] - run.starts[step]) / widths) < 1
    ax.animation._draw_was_started = True  # or matplotlib warns that it was never played


def test_a_sum_is_chosen_by_its_name(ax):
    row = seeded(40, 2)[0][seeded(40, 2)[1] < 0][0]
    distance, term = curves(plot.surrogates(error_rates(), of="alarms", ax=ax))["term"]
    assert term == pytest.approx(np.logaddexp(0, np.linalg.norm(row) * distance))
    with pytest.raises(shom.OptionError, match="misses, alarms"):
        plot.taylor_error(error_rates(), of="hits")


def test_a_run_with_a_mean_in_a_constraint_is_observed(ax):
    run = plot.observe(error_rates(0.55), [0, -1], constants="certified", batch_size=12)
    assert run.descends
    assert len(run.anchors(2)[1]) == 2
    plot.iterates(run, window=((-2, 2), (-3, 1)), ax=ax)
    (edge,) = [part for part in ax.collections if list(getattr(part, "levels", [])) == [0]]
    features, labels = seeded(40, 2)
    losses = np.logaddexp(0, edge.get_paths()[0].vertices @ features[labels < 0].T)
    assert losses.mean(axis=1) == pytest.approx(0.55, abs=1e-3)


def test_the_default_line_leaves_the_directions_in_which_the_term_is_a_parabola(ax):
    u, v = sp.symbols("u v")
    plot.taylor_error(shom.Problem((u - 1) ** 2 + sp.cos(v) + u * v**3, [u, v]), orders=2, ax=ax)
    assert "exact" not in ax.lines[0].get_label()


def test_a_frame_outlines_the_set_that_its_step_may_use(ax):
    run = plot.observe(
        error_rates(0.55), [0, -2], order=1, constants="certified", max_epochs=3, optimum=[0, 0]
    )
    plot.animation(run, steps=1, window=((-3, 3), (-5, 1)), ax=ax).animation.to_jshtml()
    _, inner = [part for part in ax.collections if list(getattr(part, "levels", [])) == [0]]
    features, labels = seeded(40, 2)
    assert np.logaddexp(0, inner.get_paths()[0].vertices @ features[labels < 0].T).mean(axis=1).max() < 0.551
