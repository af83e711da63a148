"""First and second derivatives of a trajectory by finitely many values, for the reduced program and the verdict.

The collocation equations determine the states, which are eliminated by the implicit function theorem. Read
`_linearisation` first: it has the formulas for the response, the adjoint and the reduced Hessian.

    _lagrangian              what the multipliers say: costates, derivatives of the Hamiltonian, sensitivities
    _factors                 the LU factors on which every derivative rests
    _condensing, _response   the same derivatives by many values at once, by static condensation

A fit needs derivatives at the times of its data, and has no mesh. `_variational` states the same linearised equations
as a larger problem, for the simulator to integrate.
"""
