"""Every public callable, with its arguments. Run as a script in a release's checkout, it prints them as JSON."""

import importlib
import inspect
import json

MODULES = (
    "dynbep",
    "dynbep.sets",
    "dynbep.functions",
    "dynbep.bifunctions",
    "dynbep.flows",
    "dynbep.catalog",
    "discrete",
)


def public_objects(modules=MODULES):
    for module in map(importlib.import_module, modules):
        for name in module.__all__:
            value = getattr(module, name)
            yield f"{module.__name__}.{name}", value
            for member in dir(value) if inspect.isclass(value) else ():
                owner = next(
                    each
                    for each in (*value.__mro__, type(value))
                    if member in dir(each) and (member in vars(each) or each is type(value))
                )
                if member[0] != "_" and owner.__module__.startswith(("dynbep", "discrete")):
                    yield f"{module.__name__}.{name}.{member}", getattr(value, member)


def arguments_of(value):
    """Each as its name, with * in front if it is keyword-only and = behind if it has a default."""
    if not (inspect.isclass(value) or inspect.isfunction(value)):
        return []
    parameters = inspect.signature(value.__init__ if inspect.isclass(value) else value).parameters.values()
    return [
        "*" * (each.kind is each.KEYWORD_ONLY) + each.name + "=" * (each.default is not each.empty)
        for each in parameters
        if each.name[0] != "_"
        and each.name not in ("self", "cls")
        and each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)
    ]


if __name__ == "__main__":
    print(json.dumps({name: " ".join(arguments_of(value)) for name, value in public_objects()}, indent=0))
