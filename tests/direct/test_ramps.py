"""Controls under a `max_change`, whose ramps can lodge on a break."""

import epiocp as ep


def test_a_ramp_begins_before_the_impulse_that_calls_for_it():
    """Cases are imported every four weeks. Plain Runge-Kutta transcription, a day at a time, finds 5749.007."""
    model = ep.Model()
    S, E, I = model.compartments(S=9990, E=0, I=10)
    vaccinate = model.control("vaccinate", upper=0.0255, max_change=0.0255 * 0.127 / 7)
    treat = model.control("treat", upper=0.208, max_change=0.208 * 0.127 / 7)
    model.flow(S, E, 0.282 * S * I / (10_000 + 19.2 * I))
    model.flow(S, None, vaccinate * S)
    model.flow(E, I, 0.467 * E)
    model.flow(I, None, (0.154 + treat) * I)
    model.impulse({"I": I + 10}, every=28)
    v, w = vaccinate / 0.0255, treat / 0.208
    solution = ep.Problem(model, running_cost=I + 70 * (v + v**2) + 68.5 * (w + w**2), final_time=150).solve()
    assert solution.status == "optimal"
    assert solution.cost < 5749.007
    assert solution.policy["treat"](111.5) > 0
