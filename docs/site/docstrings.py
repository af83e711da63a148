"""Docstrings are written for `help()`. This Griffe extension adapts them to the reference pages."""

import griffe


class ForThePage(griffe.Extension):
    def on_function(self, *, func, **_):
        # `Any` stands for "a number or an expression", which the text says better.
        for parameter in func.parameters:
            if str(parameter.annotation) == "Any":
                parameter.annotation = None

    def on_object(self, *, obj, **_):
        if obj.docstring is not None:
            head, example, rest = obj.docstring.value.partition("\nExample:\n")
            if example:  # it comes last, and is code
                obj.docstring.value = f"{head}\nExamples:\n    ```python\n{rest}\n    ```"
