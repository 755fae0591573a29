"""What a chain tells the user."""

from collections.abc import Sequence

from pymc_dmh.base.log import Notice


def stuck(is_often: bool, missed: Sequence[str], has_effects: bool) -> Notice:
    if not is_often:
        text = (
            "A chain of DirectionalMetropolis was stuck for a moment after tuning, and any such "
            "draw is marked `diverging`. One or two in a thousand seldom matter if R-hat and the "
            "tail ESS are good."
        )
        return Notice(text + _of_effects(missed, has_effects), "stuck briefly")
    text = (
        "A chain of DirectionalMetropolis was stuck again and again, or for long, and those draws "
        "are marked `diverging`. Do not trust the tails. Raise the step's `target_accept`, lower a "
        "fixed `scale`, or write the model in another form."
    )
    return Notice(text + _of_effects(missed, has_effects), "stuck often")


_ADVICE = {
    "wall": "Many proposals have no finite logp, so look for a hard wall, as from a Potential of "
    "-inf, and use a bounded distribution or a transform in its place.",
    "steps": "logp has steps in some variables, which move one at a time. Sum them out, or replace "
    "the switch by a sigmoid.",
    "ridge": "Look there for a curved ridge or for parameters that the data cannot tell apart, and "
    "constrain them or tighten their priors.",
}


def slow(
    seconds: float,
    moves: int,
    slowest: Sequence[str],
    cause: str,
    missed: Sequence[str],
    has_effects: bool,
) -> str:
    return (
        f"{_will_take(seconds)} It is mixing slowly, and needs about {moves} moves for each draw, "
        f"where most models need under 20. The slowest variables are {', '.join(slowest)}. "
        + _ADVICE[cause]
        + _of_effects(missed, has_effects) * (cause == "ridge")
    )


def costly(seconds: float, moves: int) -> str:
    return (
        f"{_will_take(seconds)} It mixes well, with {moves} moves for each draw, but each move "
        f"takes {seconds / moves:.2g} ms. Make the model cheaper, or ask for fewer draws."
    )


def _will_take(seconds: float) -> str:
    time = f"{seconds:.0f} seconds" if seconds < 120 else f"{seconds / 60:.0f} minutes"
    return f"DirectionalMetropolis will take about {time} for a chain's 1,000 draws."


def _of_effects(missed: Sequence[str], has_effects: bool) -> str:
    text = " The step changed the effects' variables, so try `reparameterize=False`." * has_effects
    if missed:
        text += (
            f" These depend on other variables and were not recognised as effects: "
            f"{', '.join(missed)}. If one of them makes a funnel, write it non-centred."
        )
    return text


def numerical_failure(error: Exception) -> str:
    return (
        f"DirectionalMetropolis rejected a proposal at which the model raised {error!r}. The draws "
        "leave out such points, which is right only if they are outside the model's support."
    )


def noisy_function(first: float, second: float) -> str:
    return (
        f"The model's logp is random: it gave {first:.6g} and then {second:.6g} at one point, and "
        "DirectionalMetropolis would give wrong draws. Fix the seed inside the function that draws "
        "random numbers, or use pm.Simulator with pm.sample_smc."
    )
