"""The expression parser, against Python's own arithmetic and against arbitrary text."""

import math

import numpy as np
import pytest
from helpers import COMM, shaken_mesh
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq
from scipy.special import erf

import gpe_dolfinx as gpe
from gpe_dolfinx import InputError
from gpe_dolfinx.expressions.parser import parse, parse_number
from gpe_dolfinx.fem.space import Space
from gpe_dolfinx.geometry.reference import lagrange
from gpe_dolfinx.quadrature.projection import project

UNARY = {
    "-": lambda a: -a,
    "abs": abs,
    "not ": lambda a: float(not a),
    **{
        name: getattr(math, name)
        for name in ("sin", "cos", "tan", "exp", "tanh", "cosh", "atan", "sqrt", "log", "asinh")
    },
}
BINARY = {
    "({}) + ({})": lambda a, b: a + b,
    "({})-({})": lambda a, b: a - b,
    "({}) * ({})": lambda a, b: a * b,
    "({}) / ({})": lambda a, b: a / b,
    "({})^2 + ({})**-3": lambda a, b: a * a + b**-3,
    "abs({}) ^ ({})": lambda a, b: abs(a) ** b,
    "({}) >= ({})": lambda a, b: float(a >= b),
    "({}) != ({})": lambda a, b: float(a != b),
    "({}) and ({})": lambda a, b: float(bool(a and b)),
    "({}) or ({})": lambda a, b: float(bool(a or b)),
    "where(x < y, {}, {})": None,
    "min({}, {})": min,
    "max({}, {})": max,
    "atan2({}, {})": math.atan2,
}
POINT = {"x": 0.37, "y": -1.21, "r": math.hypot(0.37, 1.21), "pi": math.pi, "depth": 2.5}


def applied(template, function, *operands):
    """A pair of text and value. The value is NaN where Python finds none."""
    try:
        value = float((function or (lambda a, b: b))(*(value for _, value in operands)))
    except (ArithmeticError, ValueError):
        value = math.nan
    usable = all(abs(v) < 1e4 for v in (value, *(value for _, value in operands)))
    return template.format(*(text for text, _ in operands)), value if usable else math.nan


EXPRESSIONS = st.recursive(
    st.sampled_from([*POINT.items(), ("2", 2.0), ("0.3", 0.3), ("1.5e-1", 0.15)]),
    lambda inner: (
        st.builds(
            lambda f, a: applied(f + "({})", UNARY[f], a), st.sampled_from(list(UNARY)), inner
        )
        | st.builds(
            lambda t, a, b: applied(t, BINARY[t], a, b), st.sampled_from(list(BINARY)), inner, inner
        )
    ),
    max_leaves=7,
)


@settings(max_examples=300)
@given(EXPRESSIONS)
def test_values_are_pythons(expression):
    text, value = expression
    assume(math.isfinite(value) and "atan2(-" not in text)
    formula = parse(text, 2, {"depth": 2.5})
    assert formula(np.array([[0.37], [-1.21]])) == pytest.approx([value], rel=1e-7, abs=1e-9)


@settings(max_examples=300)
@given(EXPRESSIONS, st.floats(1e-3, 3))
def test_ranges_enclose_the_values(expression, width):
    assume(math.isfinite(expression[1]))
    formula, low = parse(expression[0], 2, {"depth": 2.5}), np.array([[-0.4], [-1.3]])
    values = formula(low + width * np.random.default_rng(0).uniform(size=(2, 200)))
    least, most = formula.ranges(low, low + width, [formula.result]).ravel()
    values = values[np.isfinite(values)]
    slack = 1e-9 * (1 + np.abs(values))
    assert ((least <= values + slack) & (values - slack <= most)).all()


@settings(max_examples=500)
@given(st.text(max_size=20) | st.text("xyr019.e+-*/^()<=, _[]'\\jnotifsin", max_size=14))
def test_any_text_is_a_formula_or_a_clear_error(text):
    try:
        formula = parse(text, 2, {})
    except InputError as error:
        assert "cannot use the expression" in str(error)
    else:
        assert formula(np.ones((2, 3))).shape == (3,)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2*3^-1", 2 / 3),
        ("1 < 2 < 2", 0),
        ("−SIN(π/2) × 3²", -9),
        ("+".join(["1"] * 900), 900),
    ],
)
def test_precedence_and_spelling(text, value):
    assert parse_number(text) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (" ", "it is empty"),
        ("9^9^9^9", "overflows"),
        ("1" + "0" * 400, "overflows"),
        ("(" * 60 + "x" + ")" * 60, "limit of 50"),
        ("-" * 9000 + "x", "limit of 50"),
        ("x+" * 11000 + "x", "limit of 20000"),
        ("z", "uses z, but the domain is 2D"),
        ("hieght * x", "did you mean 'height'"),
        ("sine(x)", "did you mean 'sin"),
        ("2x", r"write products with '\*'"),
        ("0,5 * x", "decimals with a point"),
        ("1j * x", "complex"),
        ("x # + y", "#"),
        ("__import__('os').getpid()", "only numbers"),
        ("x.real", "only numbers"),
        ("np.load(x)", "unknown function"),
        ("5 * (x > 0) & (y > 0)", "need conditions"),
    ],
    ids=lambda text: text[:16],
)
def test_refusals_name_the_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        parse(text, 2, {"height": 1})


X, Y = np.random.default_rng(1).uniform(-3, 3, (2, 500))


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("heaviside(x) + np.heaviside(y - y, 0.25)", (X > 0) + 0.25),
        ("sign(x) * floor(y) + ceil(2 * x)", np.sign(X) * np.floor(Y) + np.ceil(2 * X)),
        ("mod(x, 0.7) + y % -2", X % 0.7 + Y % -2),
        ("erf(x) * sech(y)", erf(X) / np.cosh(Y)),
        ("sinc(x * y)", np.sinc(X * Y)),
        ("log10(hypot(x, y))", np.log10(np.hypot(X, Y))),
        ("rho * sin(theta)", Y),
        ("(x > 0) & (y > 1) | (x < -2)", (X > 0) & (Y > 1) | (X < -2)),
        ("x > 0 && ~(y > 1)", (X > 0) & ~(Y > 1)),
        ("1d-3 * x + 2.5D2", X / 1000 + 250),
        ("numpy.maximum(x, math.pi * np.arctan(y))", np.maximum(X, np.pi * np.arctan(Y))),
    ],
    ids=lambda case: case if isinstance(case, str) else "",
)
def test_functions_have_numpys_values_and_ranges_that_hold_them(text, values):
    formula, x = parse(text, 2, {}), np.array([X, Y])
    assert formula(x) == pytest.approx(1.0 * values)
    for reach in (0.01, 0.3, 2):
        least, most = formula.ranges(x - reach, x + reach / 3, [formula.result])[:, 0]
        assert ((least <= values + 1e-12) & (values - 1e-12 <= most)).all()


def test_rho_is_the_distance_from_the_z_axis():
    assert parse("rho", 3, {})(np.array([[3.0], [4.0], [12.0]])) == [5]


@pytest.mark.parametrize(
    "name",
    [
        "heaviside",
        "sign",
        "floor",
        "ceil",
        "mod",
        "erf",
        "sech",
        "sinc",
        "log10",
        "hypot",
        "rho",
        "theta",
        "np",
        "d",
    ],
)
def test_a_parameter_may_have_the_name_of_a_newer_function(name):
    problem = gpe.Problem(gpe.box((0, 1), (0, 1)), f"{name} * floor(x + 2)", parameters={name: 3})
    assert problem.potential(np.array([[0.5], [0.5]])) == [6]


@pytest.mark.parametrize("text", ["phi", "sec(x)", "erfc(x)", "log2(x)", "cot(x)", "sinn(x)"])
def test_a_hint_never_suggests_another_function(text):
    with pytest.raises(InputError, match="choose from"):
        parse(text, 2, {})


@pytest.mark.parametrize(
    "well",
    [
        "heaviside(x - 0.3) - heaviside(x - 0.3001)",
        "(sign(x - 0.3) - sign(x - 0.3001)) / 2",
        "1 - ceil(abs(x - 0.30005) - 0.00005)",
        "floor(x + 0.7) - floor(x + 0.6999)",
        "mod(x - 0.3001, 2) / 2 - mod(x - 0.3, 2) / 2 + 0.00005",
        "x > 0.3 & x < 0.3001",
    ],
)
def test_jumps_are_found_however_they_are_written(well):
    """A narrow well of depth 10⁶ binds a state that never reaches the walls."""
    depth, half_width = 1e6, 5e-5
    k = brentq(lambda k: k * np.tan(k * half_width) - np.sqrt(2 * depth - k**2), 1, 1414.2)
    state = gpe.ground_state(gpe.Problem(gpe.box((0, 1)), f"-{depth} * ({well})"), tol=1e-7)
    assert state.converged
    assert state.energy == pytest.approx(k**2 / 2 - depth, rel=2e-7)


@pytest.mark.parametrize(
    ("dim", "seed", "tol"),
    [*((2, seed, 1e-7) for seed in range(3)), pytest.param(3, 0, 1e-4, marks=pytest.mark.slow)],
)
def test_a_box_is_integrated_whole_though_its_corners_lie_between_the_samples(dim, seed, tol):
    random = np.random.default_rng(seed)
    low, sides = random.uniform(-0.9, 0, dim), random.uniform(0.3, 0.8, dim)
    text = " & ".join(f"{a} < {x} < {a + s}" for x, a, s in zip("xyz", low, sides, strict=False))
    space = Space(shaken_mesh(dim, 4 if dim == 2 else 2), 1, 1)
    potential = gpe.Problem(gpe.box(*[(-1, 1)] * dim), text).potential
    means = lagrange(dim, 2).mass.sum(axis=0) * math.factorial(dim)
    integral = space.volumes @ project(potential, space, lambda: tol).values @ means
    assert COMM.allreduce(integral) == pytest.approx(sides.prod(), abs=2**dim * tol)


@pytest.mark.slow
def test_a_small_square_well_has_the_same_energy_wherever_it_lies():
    def energy(x, y):
        well = f"-4000 * (abs(x - {x}) < 0.01) * (abs(y - {y}) < 0.01)"
        return gpe.ground_state(gpe.Problem(gpe.box((-6, 6), (-6, 6)), well), tol=1e-5).energy

    assert energy(3, 2.62) == pytest.approx(energy(0, 0), abs=0.01)
