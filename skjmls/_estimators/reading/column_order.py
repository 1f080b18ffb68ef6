"""Refuse a frame whose columns are not in the order that ``fit`` or the model saw."""

from typing import Any, NamedTuple

from skjmls._model.caller import warn
from skjmls._model.column_labels import Names, are_positions, are_renamed, are_reordered

from .data import Layout


class Roles(NamedTuple):
    """The labels of the observations and of the inputs, under a model's keywords for them."""

    obs_names: Names | None = None
    input_names: Names | None = None

    @classmethod
    def of_frame(cls, labels: Names, layout: Layout) -> "Roles":
        """Pick them out of all a frame's labels."""
        observations = tuple(labels[column] for column in layout.observations)
        return cls(observations, tuple(labels[column] for column in layout.inputs) or None)

    @classmethod
    def of_model(cls, model: Any) -> "Roles":
        """Return a model's; those of inputs that it does not read are left out."""
        reads_inputs = getattr(model, "n_inputs", 0) != 0
        input_names = getattr(model, "input_names", None) if reads_inputs else None
        return cls(getattr(model, "obs_names", None), input_names)

    @property
    def joined(self) -> Names:
        """All the labels, observations first."""
        return (self.obs_names or ()) + (self.input_names or ())

    def __str__(self) -> str:
        kinds = {"observations": self.obs_names, "inputs": self.input_names}
        return " and ".join(f"the {kind} {list(names)}" for kind, names in kinds.items() if names)


def known_roles(labels: Names | None, layout: Layout, model: Any) -> Roles:
    """Return the labels of a frame, or the model's where the frame has none of its own."""
    of_model = Roles.of_model(model)
    if labels is None or (are_positions(labels) and of_model.obs_names):
        return of_model
    return Roles.of_frame(labels, layout)


def require_model_order(model: Any, labels: Names, layout: Layout) -> None:
    """Refuse a frame that has the model's labels in another order or in other roles."""
    wanted, found = Roles.of_model(model), Roles.of_frame(labels, layout)
    pairs = [(ours or (), theirs or ()) for ours, theirs in zip(wanted, found, strict=True)]
    if not are_positions(labels):  # which shift whenever the inputs stand elsewhere
        pairs.append((wanted.joined, found.joined))
    if any(are_reordered(*pair) for pair in pairs):
        raise ValueError(
            f"The columns of X are in another order than the model's: the model has {wanted}, "
            f"but X has {found}. Reorder the columns of X or input_columns. To go by position, "
            "use model.replace(obs_names=None, input_names=None)."
        )


def warn_if_unlike_model(model: Any, labels: Names, layout: Layout) -> None:
    """Warn of a frame whose labels are not the model's."""
    wanted, found = Roles.of_model(model), Roles.of_frame(labels, layout)
    if not are_positions(labels) and are_renamed(wanted.joined, found.joined):
        warn(
            f"The model has {wanted}, but X has {found}, so its columns are read by position. If "
            "that is right, use model.replace(obs_names=None, input_names=None)."
        )


def check_against_fit(fitted: Names, labels: Names) -> None:
    """Refuse the labels of ``fit`` in another order, and warn of other labels."""
    seen = f"fit saw {list(fitted)}, but X has {list(labels)}"
    if are_reordered(fitted, labels):
        raise ValueError(
            f"The columns of X must be in the same order as they were in fit: {seen}. "
            "Reorder them, or pass an array to go by position."
        )
    if are_renamed(fitted, labels):
        warn(f"The column labels have changed: {seen}. The columns are read by position.")
