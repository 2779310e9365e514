"""The package's public names and their arguments. Run on a release, this prints surface.json."""

import dataclasses
import inspect
import json

#: Users hold these, and never construct them.
RETURNED = {"Backtest", "ConformalResults", "Diagnostics", "Ellipsoids", "Equation", "Simulation"}
RETURNED |= {"Boxes", "Regions"}
RETURNED |= {"Forecast", "ForecastBacktest", "ForecastModel", "ForecastResults"}
#: The specifications' own methods are for the package alone.
HELD = RETURNED | {"ConformalRegression"}


def public(package):
    """Each public function, class, method and property by name; None for a plain attribute."""
    found = {name: getattr(package, name) for name in package.__all__}
    for module in ("datasets", "exceptions"):
        members = vars(found.pop(module))
        found |= {f"{module}.{name}": members[name] for name in members["__all__"]}
    for owner, kind in list(found.items()):
        if inspect.isclass(kind) and kind.__name__ in HELD:
            fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
            for name in {*dir(kind), *(field.name for field in fields)}:
                if not name.startswith("_"):
                    found[f"{owner}.{name}"] = getattr(kind, name, None)
    return dict(sorted(found.items()))


def describe(member):
    """Each argument as [name, kind, default]."""
    if not callable(member) or member.__name__ in RETURNED:
        return []
    if inspect.isclass(member) and issubclass(member, Exception):
        return []
    return [
        [name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for name, p in inspect.signature(member).parameters.items()
        if name != "self"
    ]


if __name__ == "__main__":
    import mvconformal

    lines = (f"{json.dumps(k)}: {json.dumps(describe(v))}" for k, v in public(mvconformal).items())
    print("{\n" + ",\n".join(lines) + "\n}")
