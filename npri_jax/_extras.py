"""Optional dependencies."""

import importlib.util


def require(purpose: str, *modules: str) -> None:
    missing = [name for name in modules if importlib.util.find_spec(name) is None]
    if missing:
        raise ImportError(
            f'{purpose} needs {", ".join(missing)}. In the npri-jax folder, run: pip install ".[all]" '
            f"(the extra npri-jax[all]); or run: pip install {' '.join(missing)}"
        )
