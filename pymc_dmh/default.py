"""`as_default`: our step, for a `pm.sample` that another library calls."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

import pymc as pm
from pymc.step_methods.compound import BlockedStep, Competence
from pytensor.tensor import TensorVariable

from pymc_dmh.adaptation.options import Options
from pymc_dmh.base.log import log
from pymc_dmh.model.running.runnable import Backend
from pymc_dmh.step import STEP_DEFAULTS, DirectionalMetropolis, checked_compile_kwargs

_FROM_THE_CALL = {"vars", "model", "rng", "initial_point"}


@contextlib.contextmanager
def as_default(**step_options: Any) -> Iterator[None]:
    """Inside this block, a `pm.sample` that names no step uses ours for continuous variables.

    It is for libraries that build their model inside `fit`, so that no step can be made for it.

    Parameters
    ----------
    **step_options
        Those of `DirectionalMetropolis`, but for `vars`, `model`, `rng` and `initial_point`.
    """
    _check(step_options)
    choice = type(DirectionalMetropolis.__name__, (_Choice,), {"options": step_options})
    lists = _lists_of_steps()
    for methods in lists:
        # Of equally competent methods, the first wins.
        methods.insert(0, choice)
    try:
        yield
    finally:
        for methods in (*lists, *_lists_of_steps()):
            methods[:] = [method for method in methods if method is not choice]


def _lists_of_steps() -> list[list[type]]:
    """PyMC 5 reads the list in its root, which a library may have replaced by another."""
    usual = pm.step_methods.STEP_METHODS
    in_root = vars(pm).get("STEP_METHODS", usual)
    return [usual] if in_root is usual else [in_root, usual]


def _check(options: dict[str, Any]) -> None:
    if unknown := sorted(set(options) - (set(STEP_DEFAULTS) - _FROM_THE_CALL)):
        raise TypeError(
            f"as_default takes no {', '.join(unknown)}. It takes the options of "
            "DirectionalMetropolis, and each call of pm.sample gives the model, seed and start."
        )
    given = STEP_DEFAULTS | options
    Options(**{field.name: given[field.name] for field in dataclasses.fields(Options)})
    Backend(given["tape"], checked_compile_kwargs(given["compile_kwargs"]))


class _Choice(BlockedStep):
    """What PyMC picks from its list. It makes a plain step, which any process can unpickle."""

    # PyMC hands a class the keywords under its name, and refuses those that no class takes.
    name = "nuts"
    options: dict[str, Any]

    def __new__(
        cls, *, vars: Any, model: Any, initial_point: Any, compile_kwargs: Any, **for_nuts: Any
    ) -> Any:
        if for_nuts:
            log.warning(f"DirectionalMetropolis: ignoring {', '.join(for_nuts)}, meant for NUTS.")
        own = checked_compile_kwargs(cls.options.get("compile_kwargs"))
        options: Any = cls.options | {"compile_kwargs": (compile_kwargs or {}) | own}
        return DirectionalMetropolis(vars, model=model, initial_point=initial_point, **options)

    @staticmethod
    def competence(var: TensorVariable, has_grad: bool) -> Competence:
        # As high as NUTS, so that a step made for one distribution, as BART's is, still wins.
        is_ours = DirectionalMetropolis.competence(var, has_grad)
        return Competence.PREFERRED if is_ours else Competence.INCOMPATIBLE
