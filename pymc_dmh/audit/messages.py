"""What the audit tells the user."""

import textwrap


def dropped_shortcut(reason: str) -> str:
    return (
        f"DirectionalMetropolis: its faster form of this model {textwrap.shorten(reason, 200)}, so "
        "it uses PyTensor's own graph. The draws are right, but may come more slowly. Please "
        "report this."
    )


def failed_audit(fault: str, changes_variables: bool) -> str:
    remedies = ["reparameterize=False"] * changes_variables
    remedies += ['gradient="autodiff"', "tape=False"] * (fault == "logp")
    remedy = ", ".join(remedies)
    return (
        f"DirectionalMetropolis checked a draw against the model itself, and its own {fault} was "
        f"off. These draws may be wrong. Sample again with {remedy}, and please report this."
    )
