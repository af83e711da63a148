"""Expressions, models and the frozen problem.

Users combine symbols into an `Expr` (`_expression`), and declare them in a `Model` (`_model`), which fills a
`ModelData`. `_define` checks that, with the costs and the constraints, and freezes it into a `Definition`.
Every layer above reads the `Definition`, so read `_definition` first.

An expression is turned into numbers by `_evaluate`, into CasADi by `_functions`, and into SymPy by `_sympy`.
"""
