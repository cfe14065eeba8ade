"""Tables with text and gaps: the fit, its errors and its predictions, against statsmodels."""

import io
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from scipy import optimize, special, stats

STORED = Path(__file__).with_name("result_version_1.json")
PEERS = {"linear": smf.ols, "logistic": smf.logit, "poisson": smf.poisson}
NEW = pd.DataFrame(
    {"dose": [0.5, np.nan, -1], "site": ["Lyon", "Graz", "Graz"], "arm": ["=low", "high", "high"]}
)
CURVE = "solve curve_fit rate.csv --set model=top*x/(K+x) --set top=200 --set K=0.1"
# Treloar's enzyme kinetics, the treated half of R's data set Puromycin.
RATES = {
    "x": np.repeat([0.02, 0.06, 0.11, 0.22, 0.56, 1.1], 2),
    "y": [76, 47, 97, 107, 123, 139, 159, 152, 191, 201, 207, 200],
}


def survey(template):
    generator = np.random.default_rng(0)
    arm, site = (generator.choice(labels, 80) for labels in (["=low", "high", "none"], ["Graz", "Lyon"]))
    dose = generator.normal(size=80)
    score = dose / 2 + (arm == "high") - (site == "Lyon") / 2
    y = {
        "linear": score + generator.normal(size=80),
        "logistic": generator.binomial(1, special.expit(score)),
        "poisson": generator.poisson(np.exp(score)),
    }[template]
    frame = pd.DataFrame({"arm": arm, "dose": dose, "site": site, "y": y})
    frame = frame.mask(generator.random(frame.shape) < 0.04)
    frame.assign(remark=["late", *[None] * 79]).to_csv("survey.csv", index=False)
    return frame


@pytest.mark.parametrize("template", PEERS)
def test_one_command_gives_the_fit_of_statsmodels_and_its_predictions(shom, template):
    model = PEERS[template]("y ~ arm + dose + site", survey(template))
    peer = model.fit(disp=0)
    words = f"solve {template} survey.csv --exclude remark --missing drop --set l2=0"
    run = shom(words, "--output", "fit.json")
    order = ["arm[T.high]", "arm[T.none]", "dose", "site[T.Lyon]", "Intercept"]
    record = json.loads(Path("fit.json").read_text())
    assert record["names"] == ["arm[high]", "arm[none]", "dose", "site[Lyon]", "intercept"]
    assert record["x"] == pytest.approx(peer.params[order].tolist())
    assert record["standard_errors"] == pytest.approx(peer.bse[order].tolist())
    found = record["statistics"]
    assert np.array(found["intervals"]) == pytest.approx(peer.conf_int().loc[order].to_numpy())
    if template == "linear":
        assert [found["r_squared"], found["residual_error"] ** 2] == pytest.approx(
            [peer.rsquared, peer.scale]
        )
    else:
        assert [found["log_likelihood"], found["aic"]] == pytest.approx([peer.llf, peer.aic])
    assert re.search(rf"rows used +{peer.nobs:.0f} of 80; {80 - peer.nobs:.0f} left out", run.out)
    assert re.search(r"target +y\n.*baseline +arm = =low\n +baseline +site = Graz", run.out, re.DOTALL)
    sandwich = shom(words, "--errors", "sandwich", "--json").json["standard_errors"]
    assert sandwich == pytest.approx(model.fit(cov_type="HC0").bse[order].tolist())

    NEW.to_csv("new.csv", index=False)
    assert "--missing drop" in shom("predict fit.json new.csv").err
    predicted = pd.read_csv(io.StringIO(shom("predict fit.json new.csv --missing drop").out))
    assert predicted.row.tolist() == [1, 3]
    assert predicted.iloc[:, -1].tolist() == pytest.approx(peer.predict(NEW.dropna()).tolist())
    NEW.dropna().assign(site="Wien").to_csv("new.csv", index=False)
    assert "not seen 'Wien' in column 'site'" in shom("predict fit.json new.csv").err


def test_the_refusal_counts_the_gaps_of_the_columns_in_use(shom):
    gaps = survey("linear").isna().sum()
    run = shom("solve linear survey.csv --features dose,site")
    assert run.status == 2
    assert f"'dose' ({gaps.dose}), 'site' ({gaps.site}) and 'y' ({gaps.y})." in run.err
    assert "--missing drop" in run.err


def test_a_formula_or_a_model_file_loses_rows_only_for_its_own_columns(shom):
    expected = smf.ols("y ~ dose - 1", survey("linear")).fit()
    Path("own.py").write_text(
        "import sympy as sp\nimport shom_model as shom\nk, dose, y = sp.symbols('k dose y')\n"
        "def predict(k, dose):\n    return k * dose\n"
        "def build(table):\n    return shom.Problem((y - predict(k, dose)) ** 2, k, table)\n"
    )
    for words in ("curve_fit survey.csv --set model=k*dose --set k=1", "own.py survey.csv"):
        record = shom(f"solve {words} --missing drop --json --output fit.json").json
        assert record["rows"]["used"] == expected.nobs
        assert record["standard_errors"] == pytest.approx(expected.bse.tolist())
    assert "--model" in shom("predict fit.json survey.csv").err
    assert "defines no predict" in shom("predict fit.json survey.csv --model own.py").err


def test_a_baseline_is_chosen_and_a_copied_template_predicts(shom):
    peer = smf.ols("y ~ C(arm, Treatment('none'))", survey("linear")).fit()
    shom("new linear mine.py")
    words = "solve mine.py survey.csv --features arm --baseline arm=none --missing drop --output"
    shom(words, "fit.csv")
    saved = pd.read_csv("fit.csv")
    assert saved.variable.tolist() == ["arm[=low]", "arm[high]", "intercept"]
    assert saved.value.tolist() == pytest.approx(np.roll(peer.params, -1))
    shom(words, "fit.json")
    NEW.to_csv("new.csv", index=False)
    predicted = shom("predict fit.json new.csv --model mine.py --json").json["prediction"]
    assert predicted == pytest.approx(peer.predict(NEW).tolist())


def test_the_default_ridge_is_stated_and_a_lasso_has_no_errors(shom):
    words = "solve logistic trial.csv --target cured --output r.json"
    out = shom(words).out
    assert "l2=1/N, l1=0, intercept=true" in out
    assert "penalty biases" in out
    settings = json.loads(Path("r.json").read_text())["settings_in_force"]
    assert settings == {"target": "cured", "l2": "1/N", "l1": 0, "intercept": True}
    run = shom(words, "--set", "l1=0.01")
    assert (run.status, json.loads(Path("r.json").read_text())["standard_errors"]) == (0, [None] * 3)
    assert re.search(r"l2=0, l1=0.01.*do not apply.*ℓ1", run.out, re.DOTALL)


def test_text_that_we_write_is_no_formula(shom):
    labels = ["=1+1", "-2+3", "@SUM(A1)", "+A1"]
    pd.DataFrame({"=x": np.arange(8) // 2 - 1.5, "y": np.repeat(labels, 2)}).to_csv("odd.csv", index=False)
    shom("solve softmax odd.csv --set l2=1e-3 --output fit.json")
    predicted = pd.read_csv(io.StringIO(shom("predict fit.json odd.csv").out))
    assert predicted.prediction.tolist() == [f"'{label}" for label in np.repeat(labels, 2)]
    assert predicted.iloc[:, 2:].sum(axis=1).tolist() == pytest.approx([1] * 8)
    Path("odd.csv").write_text("=x,y\n1,-2\n2,-4\n4,-8\n")
    shom("solve linear odd.csv --output fit.csv")
    name, value = Path("fit.csv").read_text().splitlines()[1].split(",")
    assert (name, float(value)) == ("'=x", pytest.approx(-2))


def test_names_with_commas_and_a_column_that_numbers_the_rows(shom):
    columns = {"id": np.arange(1, 7), "Weight, kg": [5, 3, 4, 8, 1, 2], "Weight": 1, "y": [2, 1, 4, 3, 5, 9]}
    pd.DataFrame(columns).to_csv("named.csv", index=False)
    run = shom("solve linear named.csv --json --features", "id,Weight, kg")
    assert run.json["names"] == ["id", "Weight, kg", "intercept"]
    assert "'id' counts the rows" in run.err


def test_a_curve_with_its_band_and_a_bound(shom, monkeypatch):
    pd.DataFrame(RATES).to_csv("rate.csv", index=False)
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))
    record = shom(CURVE, "--json", "--plot", "fit.png", "--plot-convergence", "run.png").json
    (top, K), covariance = optimize.curve_fit(
        lambda x, a, b: a * x / (b + x), *RATES.values(), xtol=1e-14, ftol=1e-14
    )
    assert record["standard_errors"] == pytest.approx(np.sqrt(covariance.diagonal()), rel=1e-5)
    (above, below), _ = (figure.axes for figure in figures)
    slope, band = (
        np.array([1.1 / (K + 1.1), -top * 1.1 / (K + 1.1) ** 2]),
        above.collections[1].get_paths()[0],
    )
    reach = stats.t.ppf(0.975, 10) * np.sqrt(slope @ covariance @ slope)
    assert band.vertices[:, 1].max() == pytest.approx(top * slope[0] + reach, rel=1e-5)
    assert below.collections[0].get_offsets()[-1, 1] == pytest.approx(200 - top * slope[0], rel=1e-5)

    record = shom(CURVE, "--set", "top.max=205", "--set", "K.min=0", "--json").json
    assert (record["x"][0], record["statistics"]["marks"]) == (205, ["on a bound", ""])


def test_the_first_stored_results_predict(shom):
    assert shom("predict", STORED, "line.csv", "--json").json["prediction"] == pytest.approx(
        [0.7, 2.9, 5.1, 7.3]
    )


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"report": {}}, "lacks 'parameters'"),
        ({"report": None}, "lacks report"),
        ({"levels": {"x": 1}}, "damaged"),
        ({"model": "ica"}, "makes no predictions"),
        ({"settings": {"model": "a*t+b"}}, "no column 't'"),
    ],
)
def test_a_result_that_cannot_predict(shom, change, cause):
    Path("r.json").write_text(json.dumps(json.loads(STORED.read_text()) | change))
    run = shom("predict r.json line.csv")
    assert (run.status, run.out) == (2, "")
    assert cause in run.err
