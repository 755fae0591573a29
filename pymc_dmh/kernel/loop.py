"""Runs moves: one function, either compiled or interpreted.

The compiled loop reaches the model through an address, so it is the same for every model and comes
from the disk cache. The interpreted loop takes any callable.
"""

import math
from typing import Any

import numpy as np
from numba.core import cgutils, types
from numba.extending import intrinsic, overload

from pymc_dmh.base.jit import jit
from pymc_dmh.kernel.metric import Metric, colour, diagonal_metric, whiten_gradient
from pymc_dmh.kernel.proposal import (
    Kernel,
    heading_of,
    jump_from_noise,
    refresh,
    reverse_move,
    shorten,
)

# logp = density(x, table, gradient), which fills `gradient`; `table` locates the model's data.
DENSITY_SIGNATURE = types.float64(types.float64[::1], types.int64[::1], types.float64[::1])

# The columns of the log, which has a row for each move.
LOG_COLUMNS = 9
(
    PROBABILITY,  # of acceptance
    MOVED,
    STAYED_FOR,  # moves since the position last changed
    LOST_TO_GRADIENT,  # rejected only because the gradient was not finite
    LOG_RATIO,
    LOGP_CHANGE,
    SQUARED_JUMP,
    NOISE_ALONG,  # uᵀz
    REVERSE_NOISE_ALONG,
) = range(LOG_COLUMNS)

# A proposal whose logp is this far below the current one would be rejected anyway.
_HOPELESS = -10.0


@intrinsic
def _call_address(typing_context: Any, address: Any, x: Any, table: Any, gradient: Any) -> Any:
    """Call with Numba's own convention, which passes exceptions on. A C call would drop them."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        convention = context.call_conv
        returns, takes = DENSITY_SIGNATURE.return_type, DENSITY_SIGNATURE.args
        function_type = convention.get_function_type(returns, takes)
        function = builder.inttoptr(arguments[0], function_type.as_pointer())
        status, logp = convention.call_function(builder, function, returns, takes, arguments[1:])
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return logp

    return types.float64(address, *DENSITY_SIGNATURE.args), generate


def _evaluate(density: Any, x: Any, gradient: Any) -> Any:
    return density(x, gradient)


@overload(_evaluate)
def _evaluate_by_address(density: Any, x: Any, gradient: Any) -> Any:
    def call(density: Any, x: Any, gradient: Any) -> Any:
        return _call_address(density[0], x, density[1], gradient)  # type: ignore[call-arg]

    return call


def interpreted_moves(
    density: Any,
    kernel: Kernel,
    metric: Metric,
    x: np.ndarray,
    logp: float,
    gradient: np.ndarray,
    noise: np.ndarray,
    stayed_for: float,
    normals: np.ndarray,
    uniforms: np.ndarray,
    log: np.ndarray,
    end: np.ndarray,
) -> float:
    """Make a move for each row of `normals`.

    Returns the new logp, and puts the new x, gradient and noise in the rows of `end`.
    """
    here = heading_of(whiten_gradient(metric, gradient))
    for move in range(len(normals)):
        current = shorten(kernel, uniforms[move, 0])
        noise = refresh(current, noise, normals[move])
        jump = jump_from_noise(current, here, noise)
        y = x + colour(metric, jump)
        y_gradient = np.empty_like(y)
        y_logp = _evaluate(density, y, y_gradient) if np.isfinite(y).all() else -math.inf

        row = log[move]
        row[LOG_RATIO] = -math.inf
        row[NOISE_ALONG] = here.unit @ noise
        there, back = here, noise
        if math.isfinite(y_logp) and np.isfinite(y_gradient).all():
            there = heading_of(whiten_gradient(metric, y_gradient))
            back, hastings = reverse_move(current, here, there, noise, jump)
            if math.isfinite(hastings):
                row[LOG_RATIO] = y_logp - logp + hastings
                row[LOGP_CHANGE] = y_logp - logp
                row[SQUARED_JUMP] = jump @ jump
                row[REVERSE_NOISE_ALONG] = there.unit @ back
        elif _HOPELESS < y_logp - logp < math.inf:
            row[LOST_TO_GRADIENT] = 1.0
        row[PROBABILITY] = math.exp(min(row[LOG_RATIO], 0.0))

        if uniforms[move, 1] < row[PROBABILITY]:
            row[MOVED] = 1.0 if (y != x).any() else 0.0
            x, logp, gradient, here, noise = y, y_logp, y_gradient, there, back
        # An accepted move keeps its direction and a rejected one turns back.
        noise = -noise
        stayed_for = 0.0 if row[MOVED] else stayed_for + 1
        row[STAYED_FOR] = stayed_for
    end[0], end[1], end[2] = x, gradient, noise
    return logp


compiled_moves = jit(interpreted_moves)


def preload(pointer: tuple[int, np.ndarray]) -> None:
    """Compile the loop, or load it from disk, by making no moves."""
    zero = np.zeros(1)
    start = (Kernel(1.0, 1.0, 1.0), diagonal_metric(np.ones(1)), zero, 0.0, zero, zero, 0.0)
    no_rows = [np.zeros((0, width)) for width in (1, 2, LOG_COLUMNS)]
    compiled_moves(pointer, *start, *no_rows, np.zeros((3, 1)))
