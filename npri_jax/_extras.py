"""Optional dependencies."""

import importlib.util

from npri_jax._errors import MissingExtraError


def require(purpose: str, *modules: str) -> None:
    missing = [name for name in modules if importlib.util.find_spec(name) is None]
    if missing:
        raise MissingExtraError(
            f'{purpose} needs {", ".join(missing)}. In the npri-jax folder, run: pip install ".[all]" '
            f"(the extra npri-jax[all]); or run: pip install {' '.join(missing)}"
        )
