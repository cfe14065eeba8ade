"""`shom solve --verify`."""

from fractions import Fraction
from pathlib import Path


def test_the_json_holds_a_box_around_the_least_squares_line(shom):
    proof = shom("solve linear line.csv --verify --json").json["proof"]
    ends = sorted(zip(proof["lower"], proof["upper"], strict=True))
    assert proof["is_global"]
    for (low, high), exact in zip(ends, (Fraction(7, 10), Fraction(11, 5)), strict=True):
        assert low <= exact <= high < low + 1e-13


def test_the_summary_has_a_proof_only_when_asked(shom):
    assert (
        "\nProven: the unique global minimum" in shom("solve logistic trial.csv --target cured --verify").out
    )
    assert "proof" not in shom("solve linear line.csv --json").json


def test_each_result_of_a_run_gets_its_own(shom):
    Path("two.py").write_text(
        "import sympy, shom_model as shom\n"
        "x = sympy.Symbol('x')\n"
        "def build(): return shom.Problem(x**2, x)\n"
        "def run(table, solve):\n"
        "    flat = shom.Problem(sympy.Max(x, 0) ** 2, x)\n"
        "    return {'results': [solve(build(), [1]), solve(flat, [-1])]}\n"
    )
    first, second = shom("solve two.py --verify --json").json["proofs"]
    assert first["holds"]
    assert (second["holds"], second["distance"]) == (False, None)
    assert "singular" in second["message"]
