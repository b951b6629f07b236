"""No pulse or jump is stepped over. A dimer's state depends only on the area of its coupling, which is known."""

import math

import numpy as np
import pytest
from scipy.interpolate import CubicSpline, interp1d
from scipy.special import beta, erf, i0e
from systems import area_of, close, refused

import dimerode as dm

ROOT_PI = np.sqrt(np.pi)
# Pulses of height about 1 in x = (t − c)/w, with their areas in x. Those with long tails are tested apart.
SHAPES = {
    "box(t, c, c + w)": 1,
    "box(X, -1, 1)": 2,
    "step(t - c) - step(t - c - w)": 1,
    "step(t - c)*step(c + w - t)": 1,
    "step(1 - X**2)": 2,
    "step(1 - abs(X))": 2,
    "step(X*(1 - X))": 1,
    "(1 - sign(X*X - 1))/2": 2,
    "floor(1.5*exp(-X**2))": 2 * np.sqrt(np.log(1.5)),
    "gauss(t, c, w)": np.sqrt(2 * np.pi),
    "exp(-X**2)": ROOT_PI,
    "exp(-(t - c)*(t - c)/w**2)": ROOT_PI,
    "2**(-X**2)": np.sqrt(np.pi / np.log(2)),
    "1/exp(X**2)": ROOT_PI,
    "exp(-abs(X))": 2,
    "exp(-X**8)": 2 * math.gamma(9 / 8),
    "exp(-sqrt(X**2))": 2,
    "step(X)*exp(-abs(X))": 1,
    "gauss(t, c, w)*cos(3*X)": np.sqrt(2 * np.pi) * np.exp(-4.5),
    "real(exp(-X**2 + 1j*X))": ROOT_PI * np.exp(-0.25),
    "X**2*exp(-X**2)": ROOT_PI / 2,
    "sech(X)": np.pi,
    "1/cosh(X)**2": 2,
    "1 - tanh(X)**2": 2,
    "tanh(X + 1) - tanh(X - 1)": 4,
    "(1 + tanh(X + 1))*(1 - tanh(X - 1))": 8 / (1 - np.exp(-4)),
    "erf(X + 1) - erf(X - 1)": 4,
    "1/(1 + exp(-X - 1)) - 1/(1 + exp(1 - X))": 2,
    "1/(1 + X**8)": np.pi / 4 / np.sin(np.pi / 8),
    "1/(1 + X*X*X*X*X*X)": 2 * np.pi / 3,
    "exp(-4*log(1 + X**2))": 5 * np.pi / 16,
    "exp(-asinh(X)**2)": ROOT_PI * np.exp(0.25),
    "(1 + X**2)**-4": 5 * np.pi / 16,
    "max(0, 1 - abs(X))": 1,
    "max(0, 1 - X**2)": 4 / 3,
    "max(0, min(1, X + 2, 2 - X))": 3,
    "1 - min(1, X**2)": 4 / 3,
    "sqrt(max(0, 1 - X**2))": np.pi / 2,
    "box(X, 0, pi)*sin(X)**2": np.pi / 2,
    "step(gauss(t, c, w) - 0.5)": 2 * np.sqrt(2 * np.log(2)),
    "box(gauss(t, c, w), 0.5, 0.6)": 2 * (np.sqrt(-2 * np.log(0.5)) - np.sqrt(-2 * np.log(0.6))),
    "log(1 + exp(-X**2))": ROOT_PI * 0.7651470246254079,
}
# Pulses whose tails reach the ends of the run, with their antiderivatives in x.
TAILED = {
    "1/(1 + X**2)": np.arctan,
    "-imag(1/(X + 1j))": np.arctan,
    "1/abs(X + 1j)**2": np.arctan,
    "(1 + X**2)**-1.5": lambda x: x / np.sqrt(1 + x**2),
    "1/sqrt(1 + X**2)/8": lambda x: np.arcsinh(x) / 8,
}


def written(shape):
    return shape.replace("X", "((t - c)/w)")


def same_angle(found, expected, tol=1e-8):
    close(np.angle(np.exp(1j * (found - expected))), 0, tol)


@pytest.mark.parametrize(
    "pulse",
    [
        "50*pi*box(t, 499.995, 500.005)",
        "sqrt(pi/8)/0.01*gauss(t, 500, 0.01)",
        "50*sqrt(pi)*exp(-(t - 500)**2/0.01**2)",
    ],
)
def test_a_narrow_pulse_between_two_outputs_transfers_everything(pulse, form):
    close(dm.simulate(dm.Network({(0, 1): pulse}), 0, [0, 1000], form=form).amplitude[1], [0, -1j])


@pytest.mark.parametrize("shape", SHAPES)
def test_a_pulse_of_any_shape_is_found(shape):
    for centre, width, background in [(500, 1e-2, 0), (31.4159, 1e-5, 0), (873.21, 1e-3, 20)]:
        found = area_of(f"{background} + ({written(shape)})/w/2", 1000, params={"c": centre, "w": width})
        same_angle(found, 1000 * background + SHAPES[shape] / 2)


@pytest.mark.parametrize("shape", TAILED)
@pytest.mark.parametrize(("centre", "width"), [(500, 1e-2), (31.4159, 1e-6)])
def test_a_pulse_with_long_tails_is_found(shape, centre, width):
    area = TAILED[shape]((1000 - centre) / width) - TAILED[shape](-centre / width)
    same_angle(area_of(f"({written(shape)})/w/2", 1000, params={"c": centre, "w": width}), area / 2)


@pytest.mark.parametrize("shape", ["box(t, c, c + w)", "gauss(t, c, w)", "max(0, 1 - X**2)", "1 - tanh(X)**2"])
@pytest.mark.parametrize("direction", [1, -1])
def test_each_member_has_its_own_pulse(shape, direction):
    params = {"c": np.random.default_rng(0).uniform(1, 99, 10), "w": [1e-4, 0.02]}
    start, stop = (0, 100)[::direction]
    same_angle(area_of(f"({written(shape)})/w/2", stop, start, params=params), direction * SHAPES[shape] / 2)


@pytest.mark.parametrize("width", [1e-8, 1e-20])
@pytest.mark.parametrize("shape", ["box(t, c, c + w)", "gauss(t, c, w)", "sech(X)"])
def test_a_pulse_may_be_as_narrow_as_doubles_can_place_it(shape, width):
    same_angle(area_of(f"({written(shape)})/w/2", 7, -3, params={"c": 0, "w": width}), SHAPES[shape] / 2)


def test_a_faint_pulse_rides_on_a_fast_carrier():
    found = area_of("30*cos(7*t) + 0.1*gauss(t, 41.7, 1e-4)", 100)
    same_angle(found, 30 * np.sin(700) / 7 + 1e-5 * np.sqrt(2 * np.pi))


def test_a_pulse_within_a_pulse():
    same_angle(area_of("gauss(t, 50, 3)*(1 + 1e4*box(t, 50, 50.0001))", 100), 3 * np.sqrt(2 * np.pi) + 1)


@pytest.mark.parametrize(
    ("train", "each"),
    [
        ("100*box(t % 10, 3, 3.001)", 0.1),
        ("100*step(0.001 - (t + 5) % 10)", 0.1),
        ("100*box(t - 10*floor(t/10), 3, 3.001)", 0.1),
        ("100*gauss(t % 10, 3, 0.001)", 0.1 * np.sqrt(2 * np.pi)),
        ("sin(pi*t/10)**2000", 10 / np.pi * beta(1000.5, 0.5)),
        ("100*sin(pi*(t + 1.234)/10)**2e6", 1000 / np.pi * beta(1e6 + 0.5, 0.5)),
        ("100*exp(1e6*(cos(pi*(t - 3)/5) - 1))", 1000 * i0e(1e6)),
        ("10*step(cos(pi*(t - 3)/5) - cos(0.001))", 0.1 / np.pi),
        ("1e-3/(1e-6 + sin(pi*(t - 3)/10)**2)", 10 / np.sqrt(1 + 1e-6)),
        ("(t % 10)/100", 0.5),
        ("1 + sign(sin(pi*t/5))", 10),
        ("abs(sin(pi*t/10))", 20 / np.pi),
    ],
)
def test_every_pulse_of_a_train_is_found(train, each):
    same_angle(area_of(train, 200), 20 * each)


@pytest.mark.parametrize(
    ("value", "area"),
    [
        ("t**9", 0.1),
        ("1e4*t**10000", 1e4 / 10001),
        ("1e3*(4*t*(1 - t))**1e6", 500 * beta(0.5, 1e6 + 1)),
        ("100*((((4*t*(1 - t))**8)**8)**8)**8", 50 * beta(0.5, 4097)),
        ("100*((((((1 - (t - 0.3)**2)**8)**8)**8)**8)**8)**8", 100 * beta(0.5, 8**6 + 1)),
        ("sqrt(t)", 2 / 3),
        ("abs(t - 0.3)**0.5", (0.3**1.5 + 0.7**1.5) / 1.5),
        ("tanh(1e9*(t - 0.3))", 0.4),
        ("floor(100*t)/100", 0.495),
        ("cos(1e4*t)", np.sin(1e4) / 1e4),
        ("200*t*cos(100*t**2)", np.sin(100)),
        ("exp(-1e6*t)*1e6", 1),
        ("exp(1e6*(t - 1))*1e6", 1),
        ("step(t) + step(t - 1)", 1),
    ],
)
def test_cusps_edges_and_high_powers(value, area):
    same_angle(area_of(value, 1), area)


@pytest.mark.parametrize(
    ("value", "area"),
    [
        ("1 - tanh(t - 20)**2", 2),
        (lambda t: 1 - np.tanh(t - 20) ** 2, 2),
        ("sin(pi*t/10)**200", 50 / np.pi * beta(100.5, 0.5)),
        (lambda t: np.exp(1e4 * (np.cos(np.pi * t / 5) - 1)), 50 * i0e(1e4)),
    ],
)
def test_the_rounding_within_a_drive_is_not_chased(value, area):
    run = dm.simulate(dm.Network({(0, 1): value, (1, 0): value}, hermitian=False), 0, 50, tol=1e-12)
    close(run.amplitude[0, 0], np.cos(area), 1e-11)
    assert run.attrs["steps"] < 2000


def test_a_faint_fast_ripple_is_not_taken_for_rounding():
    same_angle(area_of(lambda t: 1 + 3e-9 * np.cos(300 * t), 10, tol=1e-11), 10 + 1e-11 * np.sin(3000), 1e-11)


def test_a_pulse_at_the_very_start_may_be_far_shorter_than_the_rounding_of_the_end():
    same_angle(area_of("1e18*box(t, 0, 1e-18)", 1), 1)


@pytest.mark.parametrize("place", ["energy", "scale", "drives"])
def test_a_pulse_is_found_wherever_it_stands(place, form):
    pulse = "1e3*box(t, 61.3, 61.301)"
    if place == "energy":
        network, expected = dm.Network({}, sites=[0, 1], energy={0: pulse}), [np.exp(-1j), 0]
    else:
        given = {"couplings": {(0, 1): 1}, "scale": pulse}
        network = dm.Network(**given) if place == "scale" else dm.Network({}, drives=[({(0, 1): 1}, pulse)])
        expected = [np.cos(1), -1j * np.sin(1)]
    close(dm.simulate(network, 0, 100, form=form).amplitude[0], expected)


@pytest.mark.parametrize("centre", np.random.default_rng(1).uniform(1, 999, 6))
def test_a_callable_shows_features_wider_than_a_ten_thousandth_of_the_run(centre):
    same_angle(area_of(lambda t: 5.0 if centre < t < centre + 0.101 else 0.0, 1000), 0.505)
    same_angle(area_of(lambda t: np.cos(t) + np.exp(-(((t - centre) / 0.05) ** 2)), 1000), np.sin(1000) + ROOT_PI / 20)


@pytest.mark.parametrize(
    ("function", "area"),
    [
        (math.cos, np.sin(3)),
        (np.cos, np.sin(3)),
        (lambda t: 1, 3),
        (lambda t: t > 1, 2),
        (lambda t: max(t, 1), 5),
        (lambda t: np.max([t, 1 + 0 * t]), 5),
        (lambda t: t if np.all(t < 1) else 0 * t, 0.5),
        (lambda t: np.array([t]), 4.5),
        (lambda t: erf(t), 3 * erf(3) + (np.exp(-9) - 1) / ROOT_PI),
        (CubicSpline([0, 1, 2, 3], [0, 1, 8, 27]), 81 / 4),
        (interp1d([0, 1, 3], [0, 1, 0]), 1.5),
    ],
)
def test_callables_of_every_kind(function, area):
    same_angle(area_of(function, 3), area)


def test_a_callable_is_never_asked_outside_the_run():
    asked = []
    area_of(lambda t: asked.extend(np.ravel(t)) or np.cos(t), 5, 2)
    assert 2 <= min(asked) < max(asked) <= 5


@pytest.mark.parametrize("params", [{"a": 1}, {"a": [0.5, 2, 1]}])
def test_a_callable_that_turns_complex_late(params, form):
    network = dm.Network({(0, 1): lambda t, a: 0.0 if t < 99.5 else 1j * a})
    run = dm.simulate(network, 0, np.linspace(0, 100, 3), params=params, form=form)
    close(run.amplitude[..., -1, 1], -np.sin(np.array(params["a"]) / 2))


def test_a_callable_energy_that_turns_complex_late_is_a_decay(form):
    network = dm.Network({}, sites=[0], energy=lambda t: 1.0 if t < 99.5 else 1 - 1j)
    run = dm.simulate(network, 0, 100, record=["amplitude", "decayed"], form=form)
    close(run.amplitude, np.exp(-100j - 0.5))
    close(run.decayed, 1 - np.exp(-1))


def test_held_samples_act_until_the_last_one(form):
    times = np.linspace(0, 10, 1001)
    values = np.where((np.arange(1001) >= 800) & (np.arange(1001) < 1000), np.pi / 4, 0)
    run = dm.simulate(dm.Network({(0, 1): dm.Samples(times, values, "hold")}), 0, 10, form=form)
    close(run.amplitude[0], [0, -1j])


@pytest.mark.parametrize("kind", ["hold", "linear", "cubic"])
@pytest.mark.parametrize("count", [2, 40, 80_000])
def test_samples_of_each_kind_have_the_area_of_their_curve(kind, count):
    rng = np.random.default_rng(count)
    times, values = np.cumsum(rng.uniform(0.1, 1, count)) * 20 / count - 3, rng.normal(size=count)
    area = {
        "hold": values[:-1] @ np.diff(times),
        "linear": np.trapezoid(values, times),
        "cubic": CubicSpline(times, values).integrate(times[0], times[-1]),
    }[kind]
    same_angle(area_of(dm.Samples(times, values, kind), times[-1], times[0]), area)
    same_angle(area_of(dm.Samples(times, values, kind), times[0], times[-1]), -area)


def test_one_narrow_sample_among_wide_ones():
    same_angle(area_of(dm.Samples([0, 400, 400.001, 400.002, 1000], [0, 0, 1000, 0, 0]), 1000), 1)


def test_samples_on_different_grids_add_to_an_expression(form):
    first, second = dm.Samples([0, 0.7, 3], [1, 2, 0], "hold"), dm.Samples([-1, 1.1, 1.2, 4], [0, 0, 1, 1])
    network = dm.Network({(0, 1): first}, scale="t", drives=[({(0, 1): 1}, second), ({(0, 1): 1}, "cos(t)")])
    close(dm.simulate(network, 0, 3, form=form).amplitude[0, 0], np.cos(9 - 0.245 + 1.85 + np.sin(3)))


@pytest.mark.parametrize("kind", ["hold", "linear", "cubic"])
def test_complex_samples_keep_their_phase(kind):
    network = dm.Network({(0, 1): dm.Samples([0, 1, 2], [0.6 + 0.8j] * 3, kind)})
    close(dm.simulate(network, 0, 2).amplitude[0, 1], -1j * (0.6 - 0.8j) * np.sin(2))


@pytest.mark.parametrize(
    ("value", "words"),
    [
        ("sqrt(a - t)", ("nan", "t = ", "a = 2")),
        ("log(abs(t - 3) - 1e-4*step(2.5 - a))", ("t = ", "(0, 1)")),
        ("1/(t - a)", ("t = ", "a = 2")),
        ("tan(t/a)", ("t = 3.14", "a = 2")),
        (lambda t, a: np.nan if t > a else 1.0, ("nan", "t = ", "a = 2")),
        (lambda t, a: math.sqrt(a - t), ("ValueError", "t = ", "a = 2")),
    ],
)
def test_a_drive_that_stops_being_finite_names_the_time_and_the_member(value, words):
    with refused("(0, 1)", *words):
        dm.simulate(dm.Network({(0, 1): value}), 0, 5, params={"a": [7, 2, 9]})


@pytest.mark.parametrize("rate", ["decay", "trap", "dephasing", "jumps"])
@pytest.mark.parametrize("value", ["cos(t)", "1 - 2*box(t, 3.3, 3.3001)", dm.Samples([0, 4, 4.01, 5], [1, 1, -0.1, 1])])
def test_a_rate_that_turns_negative_names_the_time(rate, value):
    network = dm.Network({(0, 1): 1}, **{rate: {(0, 1) if rate == "jumps" else 1: value}})
    with refused("jump (0, 1)" if rate == "jumps" else f"{rate} on site 1", "t = ", "negative"):
        dm.simulate(network, 0, 5)


@pytest.mark.parametrize(
    ("value", "area"), [("sin(t)**2", np.pi), ("1 - cos(t)", 2 * np.pi), ("max(0, sin(t))", 2), ("box(t, 1, 2)", 1)]
)
def test_a_rate_may_touch_zero(value, area):
    run = dm.simulate(dm.Network({}, sites=[0], decay=value), 0, 2 * np.pi)
    close(run.norm, np.exp(-area))
