"""Dates that depend on parameters, free ones too, as phase boundaries that move.

For one order of the dates among the fixed breaks, a change of time makes an ordinary problem, in which the dates are
parameters (`_timeline`, `_time_scaling`). Free dates also need a search over the orders and over the cost's valleys
(`_search`). Read `_solve` first.
"""
