"""What a chain tells the user."""

from collections.abc import Sequence

LOST_TO_GRADIENT = (
    "DirectionalMetropolis rejected a proposal whose logp is finite because its gradient is not. "
    "If that holds over a region, the draws leave the region out. Look for a `switch` whose unused "
    'branch is NaN, or pass gradient="numeric".'
)


def stuck(missed: Sequence[str]) -> str:
    text = (
        "A chain of DirectionalMetropolis was stuck after tuning, and those draws are marked "
        "`diverging`. Do not trust the tails. Raise the step's `target_accept`, lower a fixed "
        "`scale`, or reparameterize."
    )
    if missed:
        text += (
            f" These depend on other variables and were not recognised as normal effects: "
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


def failed_audit(fault: str, has_effects: bool) -> str:
    remedy = "reparameterize=False" if has_effects else 'gradient="autodiff"'
    if has_effects and fault == "logp":
        remedy += ' and gradient="autodiff"'
    return (
        f"DirectionalMetropolis checked a draw against the model itself, and its own {fault} was "
        f"off. These draws may be wrong. Sample again with {remedy}, and please report this."
    )
