"""A graph on the tape, beside PyTensor's own function of it."""

import contextlib
import functools
import os
from unittest import mock

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.pytensorf import compile as compile_graph
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile.mode import Mode, get_default_mode
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import toposort
from pytensor.scalar.loop import ScalarLoop

from pymc_dmh.model.glm import any_family
from pymc_dmh.model.glm.likelihood import find_likelihoods
from pymc_dmh.model.graphs.flat import FlatInputs
from pymc_dmh.model.graphs.gradients import differentiate
from pymc_dmh.model.graphs.layout import Layout
from pymc_dmh.model.graphs.parameters import ModelGraph
from pymc_dmh.model.graphs.stability import stabilised
from pymc_dmh.model.tape import encoding
from pymc_dmh.model.tape.function import Tape
from pymc_dmh.model.tape.names import NAN
from pymc_dmh.model.tape.reading import Reading
from pymc_dmh.model.tape.values import Values
from pymc_dmh.model.tape.work_area import WorkArea

GRAPHS = int(os.environ.get("DMH_GRAPHS", "60"))
# All of PyTensor's rewrites, without the seconds that Numba takes for each graph.
MODE = os.environ.get("DMH_MODE") or Mode("py", "fast_run").excluding(
    "fusion", "inplace", "cxx_only", "BlasOpt"
)
# The usual bounds and the models' own, beyond them, and far into the tails.
EDGES = (0.0, 1.0, -1.0, -2.0, 3.0, 1e-3, 40.0, -40.0, 800.0, -800.0)
# PyTensor keeps its default mode. If that were first made below, with no C++ compiler, all later
# tests would run their graphs in Python.
get_default_mode()


def every_loop():
    """Within this, the rows of a likelihood are compiled however few they are."""
    return mock.patch.multiple(any_family, LEAST_ROWS=2, MAX_ROWS=0)


def scalar_op_named(name):
    modules = (pytensor.scalar.basic, pytensor.scalar.math)
    ops = [op for m in modules for op in vars(m).values() if type(op).__name__ == name]
    return ops[0] if ops else pytest.skip("This release of PyTensor has no such Op.")


def on_tape_and_in_pytensor(model, expression, x):
    """The entries of an expression of the model's one variable, at `x`."""
    (variable,), point = model.value_vars, {model.value_vars[0].name: x}
    inputs = FlatInputs(model, [variable], Layout([variable], {variable.name: x.shape}), point)
    (output,) = model.replace_rvs_by_values([expression])
    with pytensor.config.change_flags(cxx=""), np.errstate(all="ignore"):
        theirs = compile_graph([variable], output, mode=MODE)(x)
    Tape(inputs.graph(parts=[output]))(x.ravel(), ours := np.empty(theirs.size))
    return ours, theirs.ravel()


class PoisonedArea(WorkArea):
    """Each place holds NaN until it is written, and again once it is released."""

    def _poison(self, start, size):
        if size:
            self.assemble(np.full(size, NAN), start)

    def take(self, size):
        self._poison(start := super().take(size), size)
        return start

    def release(self, start, size):
        self._poison(start, size)
        super().release(start, size)


def assert_agree_on_edges(pair, precision=1e-7):
    """At ordinary points, and with one entry of each variable on a bound or far in a tail."""
    rng = np.random.default_rng(0)
    assert np.isfinite(pair.assert_agree(pair.start, precision))
    for _ in range(3):
        pair.assert_agree(pair.start + rng.uniform(-0.09, 0.09, pair.start.size), precision)
    for _, place, _, _ in pair.layout.parts:
        for edge in EDGES:
            x = pair.start.copy()
            x[rng.integers(place.start, place.stop)] = edge
            pair.assert_agree(x, precision)


class Pair:
    """A model's logp and gradient in its continuous variables, computed in both ways."""

    def __init__(self, model, point=None, in_loops=False):
        self.point, variables = point or model.initial_point(), model.continuous_value_vars
        self.layout = Layout(variables, {name: v.shape for name, v in self.point.items()})
        self.inputs = FlatInputs(model, variables, self.layout, self.point)
        logp = whole = model.logp()
        self.loops = []
        if in_loops:
            terms = dict(enumerate(model.logp(sum=False)))
            values = Values({variable: self.point[variable.name] for variable in model.value_vars})
            with every_loop():
                self.loops = find_likelihoods(terms, ModelGraph(model), Reading(values))
            terms |= {loop.key: loop.logp for loop in self.loops}
            logp = pt.add(*(term.sum() for term in terms.values()))
        with mock.patch.object(encoding, "WorkArea", PoisonedArea):
            self.tape = Tape(self._graph(*stabilised([logp]), variables))
        # As PyMC makes it for its own samplers.
        graph = self._graph(rewrite_pregrad(clone_replace(whole)), variables)
        self.start, (x, *outputs) = self.layout.ravel(self.point), graph.for_pytensor()
        self._x, self._outputs, self._check_bounds = x, outputs, model.check_bounds
        self.slopes_compared = 0
        self._both = self._compiled(outputs)
        scalar_ops = (getattr(node.op, "scalar_op", None) for node in toposort(outputs))
        self._has_series = any(isinstance(op, ScalarLoop) for op in scalar_ops)

    def _compiled(self, outputs):
        with pm.Model(check_bounds=self._check_bounds), pytensor.config.change_flags(cxx=""):
            return compile_graph([self._x], outputs, mode=MODE, on_unused_input="ignore")

    @functools.cached_property
    def _logp(self):
        return self._compiled(self._outputs[0])

    @pytensor.config.change_flags(cxx="")
    def theirs(self, x):
        # Outside the support, a gradient's series can run for minutes, and its inverses can raise.
        if not self._has_series or np.isfinite(self._logp(x)):
            with contextlib.suppress(np.linalg.LinAlgError):
                return self._both(x)
        return self._logp(x), np.full(x.size, np.nan)

    def _graph(self, logp, variables):
        slopes = differentiate(logp, variables, self.layout, "auto").slopes
        return self.inputs.graph(value=logp, slopes=slopes)

    def ours(self, x):
        return self.tape(x, gradient := np.empty(x.size)), gradient

    def assert_agree(self, x, precision=1e-7):
        """In logp, -inf and NaN included, and in each slope that is finite in PyTensor."""
        with np.errstate(all="ignore"):
            (logp, gradient), (expected, slopes) = self.ours(x), self.theirs(x)
        np.testing.assert_allclose(logp, expected, precision, precision, err_msg=f"logp at {x}")
        if np.isfinite(expected):
            chosen = np.isfinite(slopes)
            self.slopes_compared += chosen.sum()
            scale = 1 + np.abs(slopes[chosen]).max(initial=0)
            np.testing.assert_allclose(
                gradient[chosen],
                slopes[chosen],
                0,
                100 * precision * scale,
                err_msg=f"slopes at {x}",
            )
        return logp
