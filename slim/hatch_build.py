"""Picks the modules that run inside an application."""

from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

_MODULES = ("__init__", "context", "guard", "meters", "middleware", "processor")
_FOUNDATIONS = ("errors", "escapes", "memo", "money", "textfile", "times")
_PATTERNS = (
    *(f"{name}.py" for name in _MODULES + _FOUNDATIONS),
    *(f"{package}/*.py" for package in ("config", "pricing", "usage")),
    *(f"attribution/{name}.py" for name in ("__init__", "pairs", "shortcut", "stamps", "verdicts")),
    "py.typed",
)


class Hook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        here = Path(self.root)
        source = here if (here / "otel_cost").is_dir() else here.parent  # an sdist has its own copy
        for pattern in _PATTERNS:
            for path in (source / "otel_cost").glob(pattern):
                build_data["force_include"][str(path)] = path.relative_to(source).as_posix()
        if self.target_name == "wheel":
            build_data["extra_metadata"][str(source / "LICENSE")] = "LICENSE"
        else:
            build_data["force_include"][str(source / "LICENSE")] = "LICENSE"
