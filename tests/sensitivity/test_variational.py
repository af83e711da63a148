"""The variational equations, against closed forms and differences."""

import numpy as np
import pytest

import epiocp as ep
from epiocp._problem import problem_definition
from epiocp.modeling.expressions._evaluate import evaluate
from epiocp.modeling.expressions._expression import BINARY, UNARY, Expr
from epiocp.sensitivity._variational import has_variational_equations, with_sensitivities
from epiocp.simulation.single._integrate import integrate
from epiocp.simulation.single._policy import read_policy


def final_derivatives(model, output, names, end):
    definition = problem_definition(ep.Problem(model, terminal_cost=output, final_time=end))
    assert has_variational_equations(definition, names)
    larger, derivatives = with_sensitivities(definition, names, [output])
    _, controls = read_policy(definition, {})
    final_state = integrate(larger, larger.p, controls, 1e-10).states.values[-1, -1]
    return evaluate(derivatives, larger.values(larger.p) | dict(zip(larger.states, final_state, strict=True)))


@pytest.mark.parametrize("op", UNARY + BINARY)
def test_every_operation_has_its_derivative(op):
    values = np.array([0.3, 0.7])
    arity = 1 if op in UNARY else 2
    model = ep.Model()
    operands = model.parameters(a=values[0], b=values[1])
    (x,) = model.states(x=0)
    model.equations(x=Expr(op, tuple(operands[:arity])))
    function = getattr(np, op)
    steps = 1e-6 * np.eye(2)
    differences = [(function(*(values + h)[:arity]) - function(*(values - h)[:arity])) / 2e-6 for h in steps]
    assert final_derivatives(model, x, ["a", "b"], end=1) == pytest.approx(differences, rel=1e-8)


def test_through_initial_values_a_dated_break_and_an_impulse():
    model = ep.Model()
    rate, day, kept, first = model.parameters(rate=0.2, day=1.5, kept=0.6, first=3)
    x, y, _ = model.states(x=first**2, y=5, unseen=0)
    model.equations(x=model.piecewise({0: 0, day: rate}) * x, y=0, unseen=x)
    model.impulse({"x": kept * x, "unseen": 0}, at=[2])
    product = 5 * 9 * 0.6 * np.exp(0.2 * 2.5)
    expected = [2.5 * product, product / 0.6, 2 * product / 3, product / 5]
    assert final_derivatives(model, x * y, ["rate", "kept", "first", "y"], end=4) == pytest.approx(expected, rel=1e-8)
    assert not has_variational_equations(problem_definition(ep.Problem(model, final_time=4)), ["day"])


def test_a_sensitivity_that_starts_at_a_kink():
    # x = exp(t) until it reaches the cap, and grows at that rate from then on.
    model = ep.Model()
    (cap,) = model.parameters(cap=2)
    (x,) = model.states(x=1)
    model.equations(x=np.minimum(x, cap))
    assert final_derivatives(model, x, ["cap"], end=3) == pytest.approx([3 - np.log(2)], rel=1e-6)
