"""A `scan`: one instruction that runs its body for each step, or written out if it is short."""

import contextlib
from collections.abc import Callable
from itertools import islice

import numpy as np
from pytensor.graph.traversal import applys_between

from pymc_dmh.base import prices
from pymc_dmh.model.tape.draft import Draft
from pymc_dmh.model.tape.instructions import Recurrence
from pymc_dmh.model.tape.names import FIRST, Names, Uncovered
from pymc_dmh.model.tape.operations import SCAN
from pymc_dmh.model.tape.rules.rule import (
    Computed,
    Site,
    Value,
    data_of,
    names_of,
    value_from,
)

# Up to so many nodes in all, the steps are written out, and what data decide in them is settled.
_SHORT = 300

# From the inputs of one step that are not the same in all, its outputs.
Body = Callable[[list[Names]], list[Names]]


def scan(site: Site, given_steps: Value, *inputs: Value) -> list[Names]:
    op, steps = site.op, int(data_of(given_steps))
    if op.info.as_while or steps <= 0:
        raise Uncovered("its scan has no fixed length")
    count = op.info.n_seqs + len(op.info.tap_array) + op.info.n_untraced_sit_sot
    arrays, rest = list(map(names_of, inputs[:count])), iter(inputs[count:])
    lengths = [int(data_of(length)) for length in islice(rest, op.info.n_nit_sot)]
    constants = list(rest)
    nodes = steps * len(list(applys_between(op.inner_inputs, op.inner_outputs)))
    if nodes >= site.walk.nodes_left:
        return _looped(site, steps, arrays, lengths, constants)
    # A loop fails if a shape in the body depends on the step.
    with contextlib.suppress(Uncovered):
        if nodes > _SHORT and any(isinstance(value, Computed) for value in inputs):
            return _looped(site, steps, arrays, lengths, constants)
    return _stepped(site, steps, arrays, lengths, lambda read: _body(site, read, constants))


def _body(site: Site, read: list[Names], constants: list[Value]) -> list[Names]:
    arguments = [*map(value_from, read, site.op.inner_inputs), *constants]
    given = zip(site.op.inner_inputs, arguments, strict=True)
    return list(map(names_of, site.walk.within(given, site.op.inner_outputs)))


def _stepped(
    site: Site, steps: int, arrays: list[Names], lengths: list[int], body: Body
) -> list[Names]:
    """A state's buffer holds its first values, and has room for those of each step."""
    info, rest = site.op.info, iter(arrays)
    sequences = list(islice(rest, info.n_seqs))
    buffers = [buffer.copy() for buffer in islice(rest, len(info.tap_array))]
    untraced, collected = list(rest), [list[Names]() for _ in lengths]
    out_taps = [*info.mit_mot_out_slices, *[(0,)] * (len(buffers) - info.n_mit_mot)]
    lags = [-min(taps) for taps in info.tap_array]
    for step in range(steps):
        states = zip(buffers, lags, info.tap_array, strict=True)
        read = [sequence[step] for sequence in sequences]
        read += [buffer[step + lag + tap].copy() for buffer, lag, taps in states for tap in taps]
        found = iter(body(read + untraced))
        for buffer, lag, taps in zip(buffers, lags, out_taps, strict=True):
            for tap in taps:
                buffer[step + lag + tap] = next(found)
        for values in collected:
            values.append(next(found))
        untraced = list(found)
    for values, wanted in zip(collected, lengths, strict=True):
        values += [np.zeros_like(values[0])] * (wanted - steps)
    traces = [
        np.array(values[len(values) - n :]) for values, n in zip(collected, lengths, strict=True)
    ]
    return [*buffers, *traces, *untraced]


def _looped(
    site: Site, steps: int, arrays: list[Names], lengths: list[int], constants: list[Value]
) -> list[Names]:
    """The instruction's result has all that the steps are given, and then all that they compute.

    The steps are taken with stand-ins for its names, which shows what each of them reads.
    """
    given = [*arrays, *(value.names for value in constants if isinstance(value, Computed))]
    start = np.concatenate([names.ravel() for names in given])
    stand_ins = _shaped_like(given, FIRST + np.arange(start.size))
    shared, reads = stand_ins[len(arrays) :], list[Names]()
    body, outputs, shapes = Draft(0), list[Names](), list[tuple[int, ...]]()

    def noting(read: list[Names]) -> list[Names]:
        nonlocal body, outputs, shapes
        if not reads:
            shapes = [names.shape for names in read]
            body, outputs = _written_once(site, [*read, *shared], constants)
        elif shapes != [names.shape for names in read]:
            raise Uncovered("a shape in its scan changes from step to step")
        width = sum(names.size for names in outputs)
        first = FIRST + start.size + len(reads) * width
        reads.append(np.concatenate([*read, *shared], axis=None))
        site.draft.allow(len(reads) * max(width, reads[0].size) // 4)
        return _shaped_like(outputs, np.arange(first, first + width))

    found = _stepped(site, steps, stand_ins[: len(arrays)], lengths, noting)
    vector = np.concatenate(outputs, axis=None)
    recurrence = Recurrence(body, vector, np.array(reads) - FIRST)
    site.draft.compiled_work += steps * (prices.PYTENSOR_STEP + body.compiled_work)
    size = start.size + steps * vector.size + body.x.size
    (results,) = site.draft.append(SCAN, [start[None]], (1, size), recurrence)
    names = np.append(start, results[start.size :])
    return [np.where(own < FIRST, own, names[np.maximum(own - FIRST, 0)]) for own in found]


def _written_once(
    site: Site, given: list[Names], constants: list[Value]
) -> tuple[Draft, list[Names]]:
    """The body as a draft of its own, whose x has arrays like those `given`, and its outputs."""
    draft = Draft(sum(names.size for names in given))
    inner, own = (
        site._replace(walk=site.walk.onto(draft), draft=draft),
        _shaped_like(given, draft.x),
    )
    inner.walk.check_bounds, inner.walk.in_slopes = site.walk.check_bounds, site.walk.in_slopes
    count = len(given) - sum(isinstance(value, Computed) for value in constants)
    shared = iter(own[count:])
    constants = [Computed(next(shared)) if isinstance(v, Computed) else v for v in constants]
    return draft, _body(inner, own[:count], constants)


def _shaped_like(arrays: list[Names], flat: Names) -> list[Names]:
    pieces, start = [], 0
    for array in arrays:
        pieces.append(flat[start : (start := start + array.size)].reshape(array.shape))
    return pieces
