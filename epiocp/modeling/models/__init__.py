"""The model that users declare, and the plain data behind it. Read `_model_data` first.

To typeset one, `_latex_terms` finds what to name or leave out, `_latex_formulas` writes the formulas, and
`_latex_model` the sentences.
"""
