"""Tidies the parameter lists of the API reference, as the site is built."""

import griffe


class PlainParameters(griffe.Extension):
    """Leaves defaults to the signature above the list. Where a docstring describes several
    parameters on one line, griffe would give them all the default of the first."""

    def on_object(self, *, obj, **_):
        if not obj.docstring or not (obj.is_class or obj.is_function):
            return
        for section in obj.docstring.parsed:
            if section.kind is griffe.DocstringSectionKind.parameters:
                for parameter in section.value:
                    if parameter.name in obj.parameters:
                        parameter.value = None
                    if str(parameter.annotation).startswith(("Any", "default ")):
                        parameter.annotation = None
