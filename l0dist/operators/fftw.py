"""pyFFTW's compiled core, without its package.

`import pyfftw` also imports Dask, for wrappers that are not used here. That is a quarter of the
time that a whole process may take to reconstruct one slice.
"""

import sys
from importlib import import_module
from importlib.machinery import PathFinder
from importlib.util import find_spec, module_from_spec
from typing import Any

_CORE = "pyfftw.pyfftw"


def _load() -> Any:
    package = None if _CORE in sys.modules else find_spec("pyfftw")
    core = package and PathFinder.find_spec(_CORE, package.submodule_search_locations)
    if not core or not core.loader:
        return import_module(_CORE)
    # Registered, so that a later `import pyfftw` shares this core and its planner's lock.
    module = sys.modules[_CORE] = module_from_spec(core)
    core.loader.exec_module(module)
    return module


pyfftw = _load()
