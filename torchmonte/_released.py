"""Where the first release kept things. Its pickles and its programs still look for them there."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED_MODULES = {
    "coefficient": "core.coefficient",
    "denoiser": "layer.denoiser",
    "evolution": "layer.evolution",
    "part": "core.part",
    "saving": "layer.saving",
    "state": "core.state",
    "stencil": "core.stencil",
    "steps.guide": "learned.network",
    "steps.learned": "learned.step",
}


class _MovedModules:
    """Python's finder and loader for the old paths. Each is the very module that replaced it."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        package, _, old = name.partition(".")
        if package != __package__ or old not in MOVED_MODULES:
            return None
        return ModuleSpec(name, self)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        import_module(".data.methods", __package__)  # an old `load` knew every stock class
        new = MOVED_MODULES[module.__name__.partition(".")[2]]
        sys.modules[module.__name__] = import_module(f".{new}", __package__)


def install() -> None:
    sys.meta_path.append(_MovedModules())
