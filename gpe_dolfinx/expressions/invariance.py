"""Proving that a formula is symmetric. Samples could not: a tilt too small to show in them can
move all the mass into one well.

A formula is brought to a normal form, a polynomial with exact coefficients in atoms. An atom is a
coordinate, or a function of such polynomials. Equal forms are equal functions; the converse fails,
and then a symmetry goes unused.
"""

from collections import defaultdict
from fractions import Fraction
from functools import reduce

from .formula import Formula

Polynomial = dict[tuple[int, ...], Fraction]  # the atoms of each term, sorted, and its coefficient

_EVEN = ("abs", "cos", "cosh", "sech", "sinc", "==0")
_ODD = ("sin", "tan", "sinh", "tanh", "asin", "atan", "asinh", "atanh", "erf", "sign", "1/", "()")
_MOST_TERMS = 200  # in a product that is multiplied out
_ONE: Polynomial = {(): Fraction(1)}


def is_even(formula: Formula, axis: int) -> bool:
    """Whether it is sure to stay the same when this coordinate changes sign."""
    forms = _NormalForms()
    return forms.of(formula) == forms.of(formula, flipped=axis)


def is_round(formula: Formula) -> bool:
    """Whether it is sure to depend on the first two coordinates only through x² + y²."""
    forms = _NormalForms(polar=True)
    return not forms.is_directional(forms.of(formula))


def _sum(a: Polynomial, b: Polynomial, factor: Fraction | int = 1) -> Polynomial:
    total = defaultdict(Fraction, a)
    for term, coefficient in b.items():
        total[term] += factor * coefficient
    return {term: coefficient for term, coefficient in total.items() if coefficient}


def _frozen(a: Polynomial) -> tuple:
    return tuple(sorted(a.items()))


class _NormalForms:
    """If `polar`, y² is replaced by ρ² − x² throughout."""

    def __init__(self, polar: bool = False) -> None:
        self._atoms: dict[tuple, int] = {("axis", 0): 0, ("axis", 1): 1, ("rho²",): 2}
        self._directional = {0, 1}
        self._polar = polar

    def is_directional(self, a: Polynomial) -> bool:
        return any(atom in self._directional for term in a for atom in term)

    def of(self, formula: Formula, flipped: int | None = None) -> Polynomial:
        forms: list[Polynomial] = []
        truths: set[tuple] = set()  # the forms that are known to be 0 or 1
        for name, arguments, constant in formula.steps:
            inputs = [forms[k] for k in arguments]
            if name == "number":
                form = _sum({}, _ONE, Fraction(constant))
            elif name == "coordinate":
                form = _sum(
                    {}, self._atom(("axis", int(constant))), -1 if constant == flipped else 1
                )
            else:
                is_truth = [_frozen(a) in truths or a in ({}, _ONE) for a in inputs]
                form = self._applied(name, constant, inputs, is_truth)
                if name in ("<", "<=", "==") or (name == "where" and all(is_truth[1:])):
                    truths.add(_frozen(form))
            forms.append(form)
        return forms[formula.result]

    def _applied(
        self, name: str, constant: float, inputs: list[Polynomial], is_truth: list[bool]
    ) -> Polynomial:
        a, b = inputs[0], inputs[-1]
        if name in ("+", "-"):
            return _sum(a, b, 1 if name == "+" else -1)
        if name == "*":
            return self._product(a, b)
        if name == "/":
            return self._product(a, {(): 1 / b[()]} if set(b) == {()} else self._function("1/", b))
        if name == "^" and set(b) == {()} and b[()].denominator == 1:
            return self._power(a, int(b[()]))
        if (name == "abs" or (name == "<" and not a)) and is_truth[-1]:
            return b
        if name == "==":
            return (
                _sum(_ONE, a, -1)
                if is_truth[0] and not b
                else self._function("==0", _sum(a, b, -1))
            )
        if name in ("<", "<="):
            return self._atom((name,), _sum(a, b, -1))
        if name == "where":
            chosen = a if is_truth[0] else _sum(_ONE, self._function("==0", a), -1)
            return _sum(b, self._product(chosen, _sum(inputs[1], b, -1)))
        if name in _EVEN + _ODD:
            return self._function(name, a)
        return self._atom(
            (name, constant), *(sorted(inputs, key=_frozen) if name in ("min", "max") else inputs)
        )

    def _atom(self, label: tuple, *arguments: Polynomial) -> Polynomial:
        atom = self._atoms.setdefault((*label, *map(_frozen, arguments)), len(self._atoms))
        if any(map(self.is_directional, arguments)):
            self._directional.add(atom)
        return {(atom,): Fraction(1)}

    def _function(self, name: str, a: Polynomial) -> Polynomial:
        """An even or odd function, with the sign taken out of its argument."""
        sign = -1 if a and a[min(a)] < 0 else 1
        return _sum({}, self._atom((name,), _sum({}, a, sign)), sign if name in _ODD else 1)

    def _power(self, a: Polynomial, exponent: int) -> Polynomial:
        if 0 <= exponent <= 8:
            return reduce(self._product, [a] * exponent, _ONE)
        square = self._atom(("^", exponent // 2), self._product(a, a))
        return self._product(square, a) if exponent % 2 else square

    def _product(self, a: Polynomial, b: Polynomial) -> Polynomial:
        if len(a) * len(b) > _MOST_TERMS:
            a, b = (
                self._function("()", factor) if len(factor) > 1 else factor for factor in (a, b)
            )
        total: Polynomial = defaultdict(Fraction)
        pending = [(s + t, c * d) for s, c in a.items() for t, d in b.items()]
        while pending:
            term, coefficient = pending.pop()
            if self._polar and term.count(1) > 1 and len(term) < 20:
                rest = (*(atom for atom in term if atom != 1), *[1] * (term.count(1) - 2))
                pending += [((*rest, 2), coefficient), ((*rest, 0, 0), -coefficient)]
            else:
                total[tuple(sorted(term))] += coefficient
        return _sum({}, total)
