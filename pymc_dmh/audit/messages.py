"""What the audit tells the user."""

import textwrap


def dropped_shortcut(reason: str) -> str:
    return (
        f"DirectionalMetropolis: its faster form of this model {textwrap.shorten(reason, 200)}, so "
        "it uses PyTensor's own graph. The draws are right, but may come more slowly. Please "
        "report this."
    )


def dropped_in_sampling(fault: str, restarts: bool) -> str:
    consequence = "The run begins again." if restarts else "The chain tunes again."
    return f"{dropped_shortcut(another(fault))} {consequence}"


def another(fault: str) -> str:
    return f"gave another {fault} than the model's own"


def failed_audit(fault: str, changes_variables: bool) -> str:
    remedies = ["reparameterize=False"] * changes_variables
    remedies += ['gradient="autodiff"', "tape=False"] * (fault in ("logp", "support"))
    remedy = ", ".join(remedies)
    return (
        f"DirectionalMetropolis checked a draw against the model itself, and its own {fault} was "
        f"off. These draws may be wrong. Sample again with {remedy}, and please report this."
    )
