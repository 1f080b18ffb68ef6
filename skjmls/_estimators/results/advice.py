"""Put a fit's findings into words, each with the advice that fits its cause."""

from collections.abc import Iterator, Sequence

from skjmls._core.types import Floats
from skjmls._learning.parameters.resolution import Dependency
from skjmls._learning.reporting.findings import Findings, Vanishing

_MOST_NAMES = 4
STILL_IMPROVING = (
    "The free run was still improving when the fit stopped. To go on, fit again with "
    "warm_start=True."
)


def _dependency(found: Dependency, labels: Sequence[str]) -> str:
    if not found.on:
        return f"{labels[found.column]} is constant"
    others = " and ".join(labels[i] for i in found.on)
    return f"{labels[found.column]} is {'' if found.exact else 'nearly '}collinear with {others}"


def _some(columns: list[int], labels: Sequence[str]) -> str:
    more = f" and {len(columns) - _MOST_NAMES} more" if len(columns) > _MOST_NAMES else ""
    return ", ".join(labels[j] for j in columns[:_MOST_NAMES]) + more


def _columns(found: Findings, outputs: Sequence[str], inputs: Sequence[str]) -> Iterator[str]:
    for each in found.redundant_inputs:
        outcome = "so its effect was not learned"
        if not each.exact:
            outcome = "so their coefficients mean little. Drop one of them"
        yield f"The input in {_dependency(each, inputs)}, {outcome}."
    for each in found.redundant_outputs:
        yield (
            f"The observation in {_dependency(each, outputs)}, so its likelihood is set by "
            "rounding or by a variance floor, not by the model. Drop the column."
        )
    for column in found.empty_outputs:
        yield f"Nothing was learned of {outputs[column]}: it is all NaN."
    if found.unbounded:
        yield (
            f"The data set no bound on a log rate or log odds of "
            f"{_some(found.unbounded, outputs)}: within a mode it never varies, or an input "
            "separates its values. Its coefficients are finite only because the fit stopped. Drop "
            "the column, tie them, or use shrinkage."
        )
    if found.seem_discrete:
        yield (
            f"The values in {_some(found.seem_discrete, outputs)} look like choices or rare "
            "counts, which Gaussian noise describes badly. Try family='bernoulli' or "
            "family='poisson'."
        )


def _covariances(vanishing: list[Vanishing], held_by: str) -> str:
    held = (each for each in vanishing if each.held_by == held_by)
    names = (f"{each.name} in mode {', '.join(map(str, each.modes))}" for each in held)
    return "; ".join(dict.fromkeys(names))


def _variances(vanishing: list[Vanishing], outputs: Sequence[str]) -> Iterator[str]:
    if names := _covariances(vanishing, "rounding"):
        steps = {column: step for each in vanishing for column, step in each.steps.items()}
        rounded = " and ".join(f"{outputs[i]} to steps of {step:.3g}" for i, step in steps.items())
        yield (
            f"The rounding of {rounded} set a variance floor for {names}. The data cannot show "
            "less noise than that, and a mode that sits on one value may be one too many."
        )
    if names := _covariances(vanishing, "floor"):
        yield (
            f"A variance floor applied to {names}. Look for a constant stretch, equal columns, "
            "or more noise terms than the data need."
        )
    if names := _covariances(vanishing, "prior"):
        yield (
            f"Only noise_prior keeps {names} from vanishing: the mode's rows are too few, or too "
            "alike, for a covariance of its own. Tie it, use noise='diagonal' or raise noise_prior."
        )


def _modes(found: Findings, occupancy: Floats) -> Iterator[str]:
    def listed(modes: list[int]) -> str:
        return f"Modes {modes} (expected rows: {occupancy[modes].round(1).tolist()})"

    if found.unused:
        yield f"{listed(found.unused)} are unused, or add too little for their cost. Lower n_modes."
    if found.thin:
        yield (
            f"{listed(found.thin)} stand out, but have too few rows for their own parameters. "
            "Tie what they share, use noise='diagonal', or add rows."
        )


def advice(
    found: Findings, occupancy: Floats, outputs: Sequence[str], inputs: Sequence[str]
) -> Iterator[str]:
    """Yield one message for each finding; ``outputs`` and ``inputs`` name the columns."""
    yield from _columns(found, outputs, inputs)
    yield from _variances(found.vanishing, outputs)
    yield from _modes(found, occupancy)
    if found.explosive:
        yield (
            "The learned dynamics are explosive, though the data are not: with its switching, the "
            f"model is unstable, and its variance grows {found.explosive:.4g} times a row. Long "
            "forecasts and simulations will diverge. Tie A or ar, or use a smaller model."
        )
    if found.not_learned:
        names = [f"{k} (the switching rates)" if k == "transmat" else k for k in found.not_learned]
        yield (
            f"{', '.join(names)} of init vary by row, so they were not learned: a function of "
            "the inputs stays as it was given. List them in fixed if that is what you want."
        )


def unconverged(n_iter: int, max_iter: int) -> str:
    """Say why a fit stopped short."""
    remedy = "Raise max_iter or tol, or simplify the model."
    if n_iter < max_iter:
        remedy = "It stalled, which suggests too rich a model: tie or fix parameters."
    return f"The fit had not converged after {n_iter} iterations. {remedy}"


def biased_by(priors: Sequence[str]) -> str:
    """Say what strong priors do to a summary."""
    return (
        f"The estimates are pulled by {' and '.join(priors)}, and the standard errors include that "
        "prior. The intervals are therefore too narrow and off centre, and can all miss the truth. "
        "For intervals that cover, use sample_models, or fit without that prior."
    )
