"""The names that pickles know classes by, wherever their source has moved.

A pickle names a public class by `npri_jax`, and a private part of one by this module.
Releases named the module that then held the class, so those names lead here too.
"""

import functools
import importlib
import sys
import types
from typing import Any, TypeVar

Class = TypeVar("Class", bound=type)

_HOMES = {
    "_app.analysis.estimates": ["Calculator"],
    "_app.analysis.findings": ["Findings"],
    "_app.analysis.groups": ["GroupCopy", "RowGroup", "SurveyColumns"],
    "_app.settings": ["Choice", "Replication", "Settings"],
    "_core.samples.designs": ["Replicates", "Units"],
    "_indices.own.frozen": ["FrozenFunction", "FrozenKernel"],
    "_indices.own.function_probe": ["Traits"],
    "_indices.own.kernel_family": ["Code"],
    "_inference.results": ["CurvePoints", "FitTest", "Part", "SourceDecomposition"],
    "_input.design": ["Labels"],
    "_input.surveys": ["Parsed"],
    "_study.results.replicate": ["Replicate"],
    "_study.results.table": ["Entry", "Table"],
}
"""The private classes that are `stored`, by the module that holds them today."""

_RELEASED_MODULES = {
    "_analysis": ["analyze", "estimates", "findings", "groups", "settings"],
    "_families": ["functions"],
    "_indices": [
        "custom",
        "custom_functional",
        "entropy",
        "frozen",
        "frozen_function",
        "function_probe",
        "indicator",
        "powers",
        "ranks",
        "shares",
        "smooth",
        "spacings",
    ],
    "_samples": ["designs"],
    "_study": ["clusters", "result"],
    "_verbs": ["results"],
}
"""By folder, the modules that released pickles name and that are gone."""

_RENAMED = {
    ("_analysis.groups", "Group"): "RowGroup",
    ("_analysis.groups", "Part"): "GroupCopy",
    ("_analysis.groups", "Survey"): "SurveyColumns",
}


def stored(cls: Class) -> Class:
    """Marks a private class that pickles hold. Its name and its fields must last."""
    cls.__module__ = __name__
    return cls


def __getattr__(name: str) -> Any:
    """A stored or a public class. It is imported only when a pickle asks for it."""
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"npri_jax.{home}"), name)
    package = sys.modules["npri_jax"]
    if name in package.__all__:
        return getattr(package, name)
    raise AttributeError(f"npri-jax stores no class {name!r}")


def _from_release(module: str, name: str) -> Any:
    return __getattr__(_RENAMED.get((module, name), name))


def open_released_modules() -> None:
    """Let `pickle` import the modules that are gone."""
    for folder, files in _RELEASED_MODULES.items():
        gone = [f"{folder}.{file}" for file in files]
        for path in [folder, *gone]:
            module = types.ModuleType(f"npri_jax.{path}")
            vars(module)["__getattr__"] = functools.partial(_from_release, path)
            # A folder that still exists has been imported, and stays.
            sys.modules.setdefault(module.__name__, module)
