"""`--plugin`: imports a user's file, so that its models and functions are found by name. Nothing else imports one."""

import contextlib
import importlib.util
import inspect
import sys
import traceback
from collections.abc import Iterator, Sequence
from importlib.machinery import SourceFileLoader
from pathlib import Path
from types import ModuleType

from qjax._declare import registry
from qjax._engine import Model


def _imported(path: Path) -> ModuleType:
    """Import a file and return it as a module. Its name is private, or `queue.py` would hide Python's own."""
    loader = SourceFileLoader(f"_qjax_plugin_{path.stem}", str(path))
    module = importlib.util.module_from_spec(importlib.util.spec_from_loader(loader.name, loader))  # type: ignore[arg-type]
    vars(module)["__qjax_plugin__"] = True
    source = path.read_bytes()
    sys.modules[loader.name] = module
    try:
        exec(loader.source_to_code(source, str(path)), vars(module))
    except Exception as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        where = f"{path}, line {lines[-1]}" if lines else str(path)
        raise ValueError(f"the plug-in failed to load. {where}: {type(error).__name__}: {error}") from error
    return module


@contextlib.contextmanager
def plugged_in(paths: Sequence[Path], by_value: bool) -> Iterator[None]:
    """Make the models of these files, and each plain function as `file.function`, known during the block.

    With `by_value` their code is sent to a cluster's workers, which then need no copy of the file.
    """
    known_before, search_path = dict(registry.declared), list(sys.path)
    try:
        for path in paths:
            sys.path.append(str(path.resolve().parent))  # for the modules beside it
            module = _imported(path)
            for name, value in vars(module).items():
                is_own = callable(value) and getattr(value, "__module__", None) == module.__name__
                is_plain = not (inspect.isclass(value) or isinstance(value, Model))
                if is_own and is_plain and not name.startswith("_") and f"{path.stem}.{name}" not in registry.declared:
                    registry.register(f"{path.stem}.{name}", value)
            if by_value:
                with contextlib.suppress(ImportError):  # the command says that Dask is missing
                    import cloudpickle

                    cloudpickle.register_pickle_by_value(module)
        yield
    finally:
        sys.path[:] = search_path
        for name, model in list(registry.declared.items()):
            if name not in known_before and not registry.is_built_in(model):
                del registry.declared[name]
