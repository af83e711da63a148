"""R0 in closed form, written as a paper would write it.

1. Solve for the disease-free state (`_equilibrium.py`, `_elimination.py`), and take F and V there (`_jacobian.py`).
2. Form K = F V⁻¹, with a term for each route of infection (`_routes.py`).
3. Reduce K to the smallest matrix whose Perron root gives its own (`_perron.py`).
4. Solve the factor of that matrix's characteristic polynomial that has the root (`_characteristic.py`).
5. Write the result out (`_printing.py`).

Nothing is multiplied out on the way: every quantity is a product, in which a symbol stands for each sum
(`_brackets.py`). What is zero, equal or proportional is read from values at random numbers (`_samples.py`).

Read `_formula.py` first.
"""
