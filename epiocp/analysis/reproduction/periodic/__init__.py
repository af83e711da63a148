"""R0 under seasonal rates and repeated impulses (Wang and Zhao 2008).

Along the periodic disease-free state, the infected obey y' = (F(t) - V(t)) y, and jump at the impulses. R0 is the
divisor r of transmission at which they neither grow nor decline: the monodromy matrix of y' = (F(t) / r - V(t)) y,
which takes y over one period, has the spectral radius 1.

1. Check that the model repeats itself with the period (`_repeating.py`).
2. Find the disease-free state that one period brings back to itself (`_orbit.py`).
3. Check the method's assumptions along it, and split the infected into irreducible blocks (`_linearisation.py`).
4. Find r for each block (`_monodromy.py`).

Read `_analysis.py` first, which has those steps for many sets of numbers at once. Steps 2 and 4 each state an ordinary
problem, which the batch simulator takes over one period (`_period_map.py`).
"""
