"""Sums, products, powers and logarithms that recognise overflow-prone shapes and build atoms instead.

Each constructor takes arguments that are already in normal form, so a shape is found however it is spelt.
"""

import sympy as sp

from shom_model.symbolic.atoms import Larger, LogCosh, LogNormalCdf, LogSumExp, Magnitude, Sinc, Softplus
from shom_model.symbolic.rewriting.rebuild import exact, raised


def exponential(exponent: sp.Expr) -> sp.Expr:
    return sp.exp(exponent, evaluate=exponent.is_Number)


def sigmoid(argument: sp.Expr) -> sp.Expr:
    return Softplus(1, argument)


def _is(node: sp.Expr, family: type, order: int) -> bool:
    return node.func is family and node.args[0] == order


def _exponents(total: sp.Expr) -> list[sp.Expr] | None:
    """The u_k with total = Σ exp(u_k), constants first, or None if it is no such sum."""
    if not total.is_Add or not any(isinstance(f, sp.exp | sp.cosh) for t in total.args for f in (t, *t.args)):
        return None
    exponents = []
    for term in sorted(total.args, key=lambda term: not term.is_number):
        logarithm = _known_logarithm(term)
        if logarithm is None:
            return None
        exponents.append(logarithm)
    return exponents


def _complement(constant: sp.Expr, term: sp.Expr) -> sp.Expr | None:
    """constant + term without cancellation, for shapes such as 1 − σ(t), 1 + tanh t and 1 + erf t."""
    factor, rest = term.as_coeff_Mul()
    ratio = exact(factor) / exact(constant)
    if _is(rest, Softplus, 1) and ratio == -1:
        return constant * sigmoid(-rest.args[1])
    if _is(rest, LogCosh, 1) and abs(ratio) == 1:
        return 2 * constant * sigmoid(2 * int(ratio) * rest.args[1])
    if rest.is_Pow and rest.exp == 2 and _is(rest.base, LogCosh, 1) and ratio == -1:
        return constant * exponential(-2 * LogCosh(0, rest.base.args[1]))
    angle = rest * sp.pi if rest.has(sp.atan) else rest
    if isinstance(angle, sp.atan) and abs(ratio) == 2:  # the Cauchy distribution function
        return 2 * constant / sp.pi * sp.atan2(1, -int(ratio / 2) * angle.args[0], evaluate=False)
    if isinstance(rest, sp.erf) and abs(ratio) == 1:
        return constant * sp.erfc(-int(ratio) * rest.args[0], evaluate=False)
    if isinstance(rest, sp.erfc) and 2 * ratio == -1:
        return -factor * sp.erfc(-rest.args[0], evaluate=False)
    return None


def _without_mirror(total: sp.Expr) -> sp.Expr:
    """Undo a stabilisation by hand, max(t, 0) + log(1 + exp(−|t|)), whose kinks only cancel."""
    for term in total.args:
        atom = term.as_coeff_Mul()[1]
        if not _is(atom, Softplus, 0):
            continue
        rate, size = atom.args[1].as_coeff_Mul()
        if isinstance(size, Magnitude):
            u = size.args[0]
            rules = {atom: Softplus(0, rate * u) + rate * (size - u) / 2}
            for sign in (1, -1):
                rules[Larger(sign * u, 0)] = rules[Larger(0, sign * u)] = (size + sign * u) / 2
            smooth = total.xreplace(rules)
            if not smooth.has(size):
                return smooth
    return total


def add(total: sp.Expr) -> sp.Expr:
    if not total.is_Add:
        return total
    if len(total.args) == 2 and total.args[0].is_Number and total.args[0] is not sp.nan:
        rewritten = _complement(*total.args)
        if rewritten is not None:
            return rewritten
    return _without_mirror(total)


def _sigmoid_power(factor: sp.Expr) -> tuple[sp.Expr, sp.Expr] | None:
    """The t and k of a factor σ(t)ᵏ."""
    base, count = factor.args if factor.is_Pow else (factor, sp.S.One)
    return (base.args[1], count) if _is(base, Softplus, 1) and count.is_Number and count > 0 else None


def _shrinks(factor: sp.Expr) -> bool:
    """Whether the factor came from dividing by a sum of exponentials."""
    if isinstance(factor, sp.exp):
        return any(isinstance(t.as_coeff_Mul()[1], LogSumExp) for t in sp.Add.make_args(factor.args[0]))
    return _sigmoid_power(factor) is not None


def _holds_exponential(total: sp.Expr) -> bool:
    return bool(total.is_Add) and any(isinstance(f, sp.exp) for t in total.args for f in sp.Mul.make_args(t))


def _as_divisor(factor: sp.Expr, product: sp.Expr) -> tuple[sp.Expr, sp.Expr] | None:
    """The factor as a number times something that the product divides by, as 2x − 2 is −2 (1 − x)."""
    base, power = factor.as_base_exp()
    if factor.is_number:
        return factor, sp.S.One
    for other, exponent in (part.as_base_exp() for part in sp.Mul.make_args(product)):
        if not (exponent * power).is_negative:
            continue
        if other == base:
            return sp.S.One, factor
        if factor.is_Add and other.is_Add:
            lead, term = other.args[-1].as_coeff_Mul()
            own = factor.as_coefficients_dict().get(term, sp.S.Zero)
            if (lead * factor - own * other).is_zero:
                return own / lead, other
    return None


def _with_sinc(product: sp.Expr) -> sp.Expr:
    """sin(u)/u as sinc(u), which has no pole. sin(k u)/u stays: as k sinc(k u) it would not look bounded."""
    for sine, count in (factor.as_base_exp() for factor in sp.Mul.make_args(product)):
        if isinstance(sine, sp.sin) and count.is_Integer and count > 0 and not sine.is_number:
            pairs = [_as_divisor(factor, product) for factor in sp.Mul.make_args(sine.args[0])]
            if all(pairs):
                angle = (part**count for pair in filter(None, pairs) for part in pair)
                return _with_sinc(sp.Mul(product, sine**-count, Sinc(0, *sine.args) ** count, *angle))
    return product


def multiply(product: sp.Expr) -> sp.Expr:
    """Merge the exponentials of a product, let eᵗ σ(−t) be σ(t), and divide a sum of them term by term."""
    product = _with_sinc(product)
    factors = sp.Mul.make_args(product)
    sums = [factor for factor in factors if _holds_exponential(factor)]
    if len(sums) == 1 and any(map(_shrinks, factors)):
        rest = sp.Mul(*(factor for factor in factors if factor is not sums[0]))
        return sp.Add(*(multiply(term * rest) for term in sums[0].args))
    exponents = [factor.args[0] for factor in factors if isinstance(factor, sp.exp)]
    if not exponents or len(factors) == 1:
        return product
    exponent = sp.Add(*exponents)
    others = []
    for factor in factors:
        t, count = _sigmoid_power(factor) or (sp.S.Zero, 0)
        used = next((k for k in range(1, min(int(count), 8) + 1) if exponent + k * t == 0), 0)
        if used:
            factor, exponent = sigmoid(-t) ** used * sigmoid(t) ** (count - used), sp.S.Zero
        if not isinstance(factor, sp.exp):
            others.append(factor)
    return sp.Mul(*others, exponential(exponent))


def _is_never_positive(exponent: sp.Expr) -> bool:
    """Whether it is so by its shape, as the exponent of a Gaussian is."""

    def is_positive(factor: sp.Expr) -> bool:
        is_square = factor.is_Pow and factor.exp.is_even
        return bool(is_square or isinstance(factor, sp.exp | Magnitude) or (factor.is_number and factor > 0))

    terms = (term.as_coeff_mul() for term in sp.Add.make_args(exponent) if not term.is_number)
    return all(number < 0 and all(map(is_positive, rest)) for number, rest in terms)


def _with_tails_merged(product: sp.Expr, exponent: sp.Expr) -> sp.Expr | None:
    """eᵗ erfc(u) is ∞ · 0 far out, and a quotient by erfc(u) is 0/0. Their logarithms add up safely."""
    powers = {factor: factor.as_base_exp() for factor in product.args}
    tails = {f: k for f, (base, k) in powers.items() if isinstance(base, sp.erfc) and k.is_Number}
    merged = [factor for factor in product.args if factor in tails or isinstance(factor, sp.exp)]
    if not tails or len(merged) < 2 or (min(tails.values()) > 0 and _is_never_positive(exponent)):
        return None
    logarithms = (k * LogNormalCdf(0, -sp.sqrt(2) * powers[f][0].args[0]) for f, k in tails.items())
    others = (factor for factor in product.args if factor not in merged)
    return sp.Mul(2 ** sum(tails.values()), *others, exponential(sp.Add(exponent, *logarithms)))


def finished(product: sp.Expr) -> sp.Expr:
    """A product such as eᵗ σ(−2t), which is ∞ · 0 far out and which nothing absorbed, as one exponential."""
    exponent = sp.Add(*(factor.args[0] for factor in product.args if isinstance(factor, sp.exp)))
    if (merged := _with_tails_merged(product, exponent)) is not None:
        return merged
    for factor in product.args if exponent != 0 else ():
        t, count = _sigmoid_power(factor) or (sp.S.Zero, 0)
        rate = sp.factor_terms(exponent) / sp.factor_terms(t) if count else None
        if rate is not None and rate.is_Number and rate < 0:
            others = (other for other in product.args if other != factor and not isinstance(other, sp.exp))
            return sp.Mul(*others, exponential(exponent - count * Softplus(0, -t)))
    return product


def power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    if isinstance(base, sp.exp):
        return exponential(base.args[0] * exponent)
    if base.is_Number and base > 0 and not exponent.is_number:
        return exponential(sp.log(exact(base)) * exponent)
    if base.is_Pow and base.exp.is_Integer and base.exp.is_even and not exponent.is_Integer:
        return raised(Magnitude(base.base), base.exp * exponent)
    if exponent.is_Number and exponent < 0 and not base.is_number:
        if isinstance(base, sp.cosh):
            return exponential(exponent * LogCosh(0, base.args[0]))
        exponents = _exponents(base)
        if exponents is not None and len(exponents) == 2:
            first, second = exponents
            return multiply(exponential(exponent * first) * raised(sigmoid(first - second), -exponent))
        if exponents is not None:
            return exponential(exponent * LogSumExp(*exponents))
    return raised(base, exponent)


def _known_logarithm(factor: sp.Expr) -> sp.Expr | None:
    """The logarithm of a factor that is positive by its shape."""
    if isinstance(factor, sp.exp):
        return factor.args[0]
    if factor.is_number and factor.is_positive:
        return sp.log(exact(factor))
    if isinstance(factor, sp.cosh):
        return LogCosh(0, factor.args[0])
    if _is(factor, Softplus, 1):
        return -Softplus(0, -factor.args[1])
    if isinstance(factor, sp.erfc):
        return sp.log(2) + LogNormalCdf(0, -sp.sqrt(2) * factor.args[0])
    if factor.is_Mul:
        parts = [_known_logarithm(part) for part in factor.args]
        return None if None in parts else sp.Add(*parts)
    if factor.is_Pow:
        inner = _known_logarithm(factor.base)
        return None if inner is None else factor.exp * inner
    exponents = _exponents(factor)
    if exponents is None:
        return None
    if len(exponents) > 2:
        return LogSumExp(*exponents)
    first, second = exponents
    middle = (first + second) / 2 if first != 0 else None
    if middle is not None and middle.is_number:
        return middle + sp.log(2) + LogCosh(0, second - middle)
    return first + Softplus(0, second - first)


def logarithm(argument: sp.Expr) -> sp.Expr:
    factors = {factor: _known_logarithm(factor) for factor in sp.Mul.make_args(argument)}
    if all(value is None or factor.is_number for factor, value in factors.items()):
        return sp.log(exact(argument), evaluate=argument.is_Number)
    rest = sp.Mul(*(factor for factor, value in factors.items() if value is None))
    return sp.Add(*(v for v in factors.values() if v is not None), sp.log(rest, evaluate=rest.is_Number))
