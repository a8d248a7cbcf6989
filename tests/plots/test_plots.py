import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import estimate, noisy, sine_sum
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.colors import to_hex
from sklearn.linear_model import LogisticRegression

import skbv
from skbv import BaselineFD, TwoDecayWeightedFD, marginal_effects, plots
from skbv.plots._canvas import texts

HOURS = pd.Index([0.0, 0.5, 2.0], name="hours")


def linear(matrix, names, sd=0.01):
    """The Jacobian `matrix`, at a point where it is also ten times the elasticities."""
    oracle = noisy(lambda x: 10 + (x - 1) @ np.transpose(matrix), sd)
    x = dict.fromkeys(names, 1.0)
    return estimate(BaselineFD, oracle, x, d=1, budget=40 * len(x), vectorized=True)


def shown(labels):
    return [label.get_text() for label in labels]


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    figure.canvas.draw()
    plt.close("all")


def effects_of(n_rows):
    table = pd.DataFrame({"town": np.resize(["u", "v"], n_rows), "b": 1.0, "a": range(n_rows)})
    table["day"] = pd.Timestamp("2020") + pd.to_timedelta(table["a"], "D")
    params = {"d": 1, "budget": 18, "vectorized": True, "call_with": "pandas"}
    oracle = noisy(lambda t: np.column_stack([t["b"], t["a"].fillna(0) ** 2]), sd=0.01)
    return estimate(BaselineFD, oracle, table.assign(a=table["a"].mask(table["a"] == 0)), **params)


def test_the_history_of_an_estimate_is_refused_with_the_remedy():
    with pytest.raises(TypeError, match="result of minimize"):
        plots.plot_history(skbv.gradient(np.sin, 1.0))


def test_plot_effects(ax):
    result = effects_of(6)
    assert plots.plot_effects(result, (1, "a"), by="town", weights="b", ax=ax) is ax
    np.testing.assert_allclose(ax.containers[0][0].get_xydata(), [[2, 4], [4, 8]], atol=0.05)
    drawn = [line.get_ydata()[0] for line in ax.lines if line.get_label()[:2] in ("u:", "v:")]
    np.testing.assert_array_equal(drawn, np.asarray(result.average(by="town"))[:, 1, 1])
    assert (ax.get_xlabel(), len(ax.patches), ax.containers[0].has_yerr) == ("a", 2, True)
    for params, message in [
        ({"entry": "a"}, r"use one of \[\(0, 'b'\)"),
        ({"against": "c"}, "'c'"),
    ]:
        with pytest.raises(ValueError, match=message):
            plots.plot_effects(result, ax=ax, **params)


@pytest.mark.parametrize(
    ("params", "first"),
    [({"entry": (0, "day")}, np.datetime64("2020")), ({"against": "town"}, "u")],
)
def test_effects_against_dates_and_text(ax, params, first):
    plots.plot_effects(effects_of(6), ax=ax, **params)
    assert ax.containers[0][0].get_xdata()[0] == first


def test_categories_along_the_axis_stay_text(ax):
    plots.plot_effects(effects_of(6), against=np.resize(["$_$", "$^$"], 6), ax=ax)
    assert shown(ax.get_xticklabels()) == [r"\$_\$", r"\$^\$"]


@pytest.mark.slow
def test_effects_of_many_rows_are_sampled_and_averaged_whole(ax, monkeypatch):
    monkeypatch.setattr("skbv.plots._effects._MOST_DOTS", 30)
    result = effects_of(200)
    plots.plot_effects(result, (1, "a"), ax=ax)
    assert 10 < len(ax.containers[0][0].get_xdata()) < 60
    assert shown(ax.get_legend().get_texts()) == ["all rows: 200"]
    with pytest.raises(ValueError, match="200 groups"):
        plots.plot_effects(result, by="day", ax=ax)


def test_plot_sensitivities(ax):
    result = estimate(BaselineFD, sine_sum, {"$a_$": 1, "b": 2}, d=1, budget=40)
    assert plots.plot_sensitivities(result, ax=ax) is ax
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), result.value)
    assert "noise only" in ax.get_xlabel()


@pytest.mark.parametrize("estimator", [skbv.AdaptiveFD, TwoDecayWeightedFD, BaselineFD])
def test_plot_quotients(ax, estimator):
    result = estimate(estimator, sine_sum, {"a": 1, "b": 2}, budget=1000)
    assert plots.plot_quotients(result, "b", ax=ax) is ax
    drawn = ax.collections[1].get_offsets()
    np.testing.assert_array_equal(drawn, result.quotients().loc[["b"], ["step", "quotient"]])
    with pytest.raises(ValueError, match="use one of"):
        plots.plot_quotients(result, "c")


def test_a_few_far_steps_do_not_set_the_range_of_the_quotients(ax):
    result = estimate(
        skbv.AdaptiveFD, noisy(np.tanh, 1), 0.5, budget=4000, vectorized=True, x_scale=100
    )
    plots.plot_quotients(result, ax=ax)
    assert result.step < ax.get_xlim()[1] < result.quotients()["step"].max()


def test_plot_weights_and_risk_ratio(ax):
    fitted = skbv.MinimaxCalibrator().fit(100)
    np.testing.assert_array_equal(plots.plot_weights(fitted).lines[0].get_ydata(), fitted.weights_)
    curve, limit, *_ = plots.plot_risk_ratio(2, [100], ax=ax).lines
    assert curve.get_ydata()[0] == fitted.risk_ratio_
    assert limit.get_ydata()[0] == fitted.asymptotic_risk_ratio_


def test_plot_mse(ax):
    contenders = [{"_first": BaselineFD(sine_sum, d=1, budget=n)} for n in (800, 200)]
    tables = [skbv.compare(each, 0.0, truth=1.0, repeats=3) for each in contenders]
    assert plots.plot_mse(tables, ax=ax).containers[0][0].get_xdata().tolist() == [200, 800]
    assert shown(ax.get_legend().get_texts()) == ["_first"]


def test_plot_history(ax):
    result = skbv.minimize(sine_sum, [1.0], budget=300, random_state=0)
    line = plots.plot_history(result, ax=ax).lines[0]
    np.testing.assert_array_equal(line.get_ydata(), result.history["fun"])


@pytest.mark.parametrize("n_limits", [1, 2])
def test_plot_history_shows_the_constraints(n_limits, ax):
    limits = [skbv.OutputConstraint(i + 1, lb=0.5) for i in range(n_limits)]
    call = {"objective": 0, "constraints": limits, "budget": 200, "random_state": 0}
    result = skbv.minimize(noisy(lambda x: np.append(x @ x, x)), [2, 3], **call)
    first, *_, limit = plots.plot_history(result, ax=ax).figure.axes[-1].lines
    values = result.history["constraint output 1"]
    room = (values - 0.5) / (values - 0.5).abs().max()
    np.testing.assert_allclose(first.get_ydata(), values if n_limits == 1 else room)
    assert limit.get_ydata()[0] == (0.5 if n_limits == 1 else 0)
    assert "output 1" in shown(ax.get_legend().get_texts())


@pytest.mark.parametrize("form", [pd.DataFrame, dict])
def test_plot_fit(form, ax):
    def curves(x):
        return form({"a": pd.Series(x * HOURS, HOURS), "b": pd.Series(x + HOURS, HOURS)})

    observed = curves(3.0)
    observed["b"] = observed["b"].mask(HOURS == 0.5)
    fit = skbv.least_squares(curves, 1.0, observed=observed, sigma=0.1, budget=60, random_state=0)
    line = plots.plot_fit(fit, "b", ax=ax).lines[0]
    np.testing.assert_allclose(line.get_ydata(), 3 + line.get_xdata(), rtol=1e-5)
    assert len(line.get_xdata()) == 2
    assert (ax.get_xlabel(), len(ax.containers)) == ("hours", 1)
    with pytest.raises(ValueError, match=r"one of \['a', 'b'\]"):
        plots.plot_fit(fit, "c", ax=ax)
    assert plots.plot_history(fit, ax=ax).get_ylabel() == "cost"


def test_a_heat_map_hatches_what_noise_could_explain(ax):
    result = linear([[1, 0, -2], [0, 3, 1]], "abc")
    assert plots.plot_heatmap(result, level=0.9999, ax=ax) is ax
    np.testing.assert_array_equal(ax.images[0].get_array(), result.value)
    hatched = [path.vertices[:4].mean(axis=0).tolist() for path in ax.collections[0].get_paths()]
    assert hatched == [[1, 0], [0, 1]]
    assert shown(ax.get_xticklabels()) == list("abc")
    assert len(ax.texts) == 6


def test_values_of_unlike_sizes_stay_visible(ax):
    result = linear([[1e5, 1, -1e-2]], "abc", sd=1e-5)
    shades = plots.plot_heatmap(result, ax=ax).images[0].norm(np.ravel(result))
    assert (abs(shades - 0.5) > 0.05).all()
    assert plots.plot_sensitivities(result).get_xscale() == "symlog"


def test_a_tornado_is_sorted_by_size(ax):
    plots.plot_tornado(linear([[1, 1, 1, 1], [1, -3, 0, 2]], "abcd"), 1, top=3, ax=ax)
    assert shown(ax.get_yticklabels()) == ["b", "d", "a"]
    np.testing.assert_allclose([bar.get_width() for bar in ax.patches], [-0.3, 0.2, 0.1], atol=0.01)
    with pytest.raises(ValueError, match=r"output=5; use one of"):
        plots.plot_tornado(linear([[1]], "a"), 5)


@pytest.mark.parametrize("form", [dict, pd.DataFrame])
def test_a_trajectory_has_a_line_and_a_band_for_each_input(ax, form):
    def oracle(x, rng):
        paths = {"A": x[0] * HOURS + rng.normal(size=3), "B": x[1] * HOURS + rng.normal(size=3)}
        return form({name: pd.Series(path, HOURS) for name, path in paths.items()})

    result = estimate(BaselineFD, oracle, {"_k": 1, "m": 1}, d=1, budget=40)
    plots.plot_trajectory(result, "B", ax=ax)
    table = result.to_frame().xs("B", level=int(form is not dict)).xs("m", level="input")
    np.testing.assert_array_equal(ax.lines[1].get_xydata().T, [HOURS, table["value"]])
    assert ax.collections[1].get_paths()[0].vertices[:, 1].max() == table["high"].max()
    assert (shown(ax.get_legend().get_texts()), ax.get_xlabel()) == (["_k", "m"], "hours")
    assert shown(plots.plot_trajectory(result, inputs="m").get_legend().texts) == ["A, m", "B, m"]
    assert shown(plots.plot_trajectory(result.output).get_legend().texts) == ["A", "B"]
    with pytest.raises(ValueError, match="no trajectory"):
        plots.plot_trajectory(estimate(BaselineFD, sine_sum, 1, d=1, budget=8))


@pytest.mark.parametrize("estimator", [skbv.AdaptiveFD, TwoDecayWeightedFD, BaselineFD])
def test_the_diagnostic_picture_marks_the_step(ax, estimator):
    result = estimate(estimator, sine_sum, {"a": 1, "b": 2}, budget=1000)
    plots.plot_diagnostics(result, "b", ax=ax)
    lines = {line.get_label().split()[0]: line for line in ax.lines}
    assert lines["step"].get_xdata()[0] == result.step["b"]
    assert "noise," in lines


@pytest.mark.parametrize("plot", [plots.plot_quotients, plots.plot_diagnostics])
@pytest.mark.parametrize("oracle", [np.sin, abs, np.zeros_like, lambda x: np.floor(50 * x)])
def test_the_steps_of_an_exact_oracle_are_drawn(ax, plot, oracle):
    result = skbv.gradient(oracle, 0.51, budget=500, random_state=0)
    plot(result, ax=ax)
    low, high = ax.get_xlim()
    assert low < result.step < high


@pytest.mark.filterwarnings("ignore::skbv.exceptions.SkbvWarning")
@pytest.mark.parametrize("plot", [plots.plot_quotients, plots.plot_diagnostics])
def test_a_single_run_is_drawn_though_it_has_no_interval(ax, plot):
    result = estimate(BaselineFD, sine_sum, 1.0, d=1, budget=2)
    low, high = plot(result, ax=ax).get_xlim()
    assert low < result.step < high


@pytest.mark.parametrize("plot", [plots.plot_heatmap, plots.plot_tornado, plots.plot_sensitivities])
@pytest.mark.slow
def test_fifty_long_labels_fit_and_do_not_overlap(ax, plot):
    names = [
        f"service rate of station number {i} in the northern hall, in $ per $" for i in range(50)
    ]
    ax = plot(linear(np.arange(1, 51), names))
    ax.figure.canvas.draw()
    labels = ax.get_xticklabels() if plot is plots.plot_heatmap else ax.get_yticklabels()
    assert len(set(shown(labels))) == 50
    assert min(label.get_fontsize() for label in labels) >= 7
    boxes = [label.get_window_extent() for label in labels]
    assert not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))
    assert all(ax.figure.bbox.contains(*box.p0) for box in boxes)


@given(
    st.lists(
        st.text("ab$ ", min_size=35, max_size=60) | st.floats(1, 1.0078125, width=32), unique=True
    )
)
def test_labels_that_differ_are_shown_to_differ(labels):
    assert len(set(texts(labels))) == len(labels)


def test_plots_follow_the_style_and_leave_it_alone(ax):
    with plt.style.context("dark_background"):
        before = dict(plt.rcParams)
        ax = plots.plot_tornado(linear([1], "a"))
        assert to_hex(ax.patches[0].get_facecolor()) == to_hex("C0")
        assert to_hex(ax.collections[0].get_color()) == "#ffffff"
        assert dict(plt.rcParams) == before


@pytest.mark.filterwarnings("ignore::skbv.exceptions.SkbvWarning")
def test_a_blank_says_why():
    def oracle(x, rng):
        return np.array([1 + x, x, np.nan]) + 0.1 * rng.normal(size=3)

    def said(ax):
        return " ".join([ax.get_xlabel(), *(text.get_text() for text in ax.texts)])

    options = {"d": 0.5, "budget": 100, "on_failure": "skip", "random_state": 0}
    result = skbv.BaselineFD(oracle, **options).fit(0.0).estimate()
    ratios = result.compose(lambda y: [y[0], y[0] / y[1]])
    for plot in (plots.plot_sensitivities, plots.plot_heatmap, plots.plot_trajectory):
        assert "too few runs succeeded" in said(plot(result))
        assert "may be undefined" in said(plot(ratios))
        assert "no " not in said(plot(result.compose(lambda y: y[:2])))
    rows = {text.get_position()[1]: text.get_text() for text in plots.plot_tornado(result).texts}
    assert list(rows) == [1, 2]
    assert ("told from 0" in rows[1], "succeeded" in rows[2]) == (True, True)
    with pytest.raises(ValueError, match="may be undefined"):
        plots.plot_tornado(ratios, 1)


@pytest.fixture(scope="module")
def effects():
    table = pd.DataFrame({"a": np.arange(40.0), "flag": np.arange(40) % 2 == 0})
    y = pd.cut(table["a"] + np.random.default_rng(0).normal(0, 9, 40), 3, labels=False)
    model = LogisticRegression().fit(table, y)
    return marginal_effects(model, table, y, by="flag", n_refits=5, random_state=0)


def test_a_forest_plot_has_each_average_with_its_interval(ax, effects):
    assert plots.plot_forest(effects, level=0.9, ax=ax) is ax
    table, (dots, _, (bars,)) = effects.to_frame(0.9), ax.containers[0]
    np.testing.assert_array_equal(dots.get_xdata(), table["value"])
    np.testing.assert_allclose(np.array(bars.get_segments())[..., 0], table[["low", "high"]])
    assert shown(ax.get_yticklabels())[-1] == "flag, True - False, True, 2"
    assert ax.get_xlabel() == "average effect, with 90% interval"


def test_the_rows_of_marginal_effects(ax, effects):
    plots.plot_effects(effects, ("a", "slope", 2), ax=ax)
    rows = effects.by_row["a", "slope", 2]
    np.testing.assert_array_equal(ax.containers[1][0].get_xydata().T, [rows.index[::2], rows[::2]])
    table = effects.to_frame().query("input == 'a' and `class` == 2")
    np.testing.assert_allclose([band.get_y() for band in ax.patches], table["low"])
    assert plots.plot_effects(effects, "flag").get_xlabel() == "flag"
