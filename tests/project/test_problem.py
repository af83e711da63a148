"""What `Problem` tells of itself."""

import epiocp as ep


def test_values_are_numbers_unless_the_solver_has_a_say():
    model = ep.Model()
    N, seed, rates = model.parameters(N=100, seed=ep.Free(1, 5), rates=[0.1, 0])
    S, I, R = model.compartments(S=N / 2, I=2 * seed, R=0)
    model.flow(S, I, rates[0] * S)
    model.flow(I, R, rates[1] * I)
    values = ep.Problem(model, final_time=1).with_values(N=80).values
    assert str(values.pop("I")) == str(2 * seed)
    assert values == {"N": 80, "seed": ep.Free(1, 5), "rates[0]": 0.1, "rates[1]": 0, "S": 40, "R": 0}
