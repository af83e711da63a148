"""Expressions, models and the frozen problem.

Users combine symbols into an `Expr` (`expressions/`), and declare them in a `Model` (`models/`), which fills a
`ModelData`. `_define` checks the model, the costs and the constraints, and freezes them into a `Definition`.
Every layer above reads the `Definition`, so read `_definition` first.

An expression is turned into numbers by `expressions/_evaluate`, into CasADi by `_functions`, and into SymPy by
`_sympy`.
"""
