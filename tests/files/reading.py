"""An array's file as a user reads it: through a problem file that accepts any size."""

import json

import dynbep


def read_array(path, vector, place=None, layout=None):
    options = {"file": path.name, **({"variable": place} if place else {}), **(layout or {})}
    table = "{ " + ", ".join(f"{key} = {json.dumps(value)}" for key, value in options.items()) + " }"
    function = (
        f'kind = "squared_distance", to = {table}' if vector else f'kind = "least_squares", A = {table}'
    )
    problem = path.with_name("reading.toml")
    problem.write_text(f'[bifunction]\nkind = "potential"\nfunction = {{ {function} }}', encoding="utf-8")
    found = dynbep.read_problem(problem).bifunction.function
    return found.to if vector else found.A.entries
