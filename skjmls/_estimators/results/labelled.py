"""What every result shares: the labels of ``X``, a short repr and a frame."""

from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np


class Labels(NamedTuple):
    """What a result knows of the names in ``X`` and the model; any may be None."""

    index: Any = None
    mode_names: tuple[str, ...] | None = None
    obs_names: tuple[str, ...] | None = None
    row_ids: Any = None  # the sequence of each row of X
    sequence_name: Any = None


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result:
    """Gives every result its labels, a short repr and a frame."""

    labels: Labels

    def __repr__(self) -> str:
        values = {f.name: getattr(self, f.name) for f in fields(self) if f.name != "labels"}
        shown = (
            f"{name}=<{'x'.join(map(str, value.shape))}>"
            if isinstance(value, np.ndarray)
            else f"{name}={value!r}"
            for name, value in values.items()
            if value is not None and not name.startswith("_")
        )
        return f"{type(self).__name__}({', '.join(shown)})"

    def _frame(self, found: dict[str, Any], index: Any) -> Any:
        import pandas as pd

        names, columns = self.labels, {}
        if found.keys() & {"modes", "log_likelihood", "residuals"}:
            columns = {} if names.row_ids is None else {"sequence": names.row_ids}
        if "modes" in found:
            columns["mode"] = found["modes"]
            if names.mode_names:
                columns["mode"] = pd.Categorical.from_codes(found["modes"], list(names.mode_names))
        obs = "{}" if names.obs_names else "y{}"
        groups = [
            ("mode_proba", "proba_{}", names.mode_names),
            ("state_mean", "x{}", None),
            ("state_cov", "x{}_std", None),
            ("observations", obs, names.obs_names),
            ("obs_mean", obs + "_mean", names.obs_names),
            ("obs_var", obs + "_std", names.obs_names),
            ("obs_cov", obs + "_std", names.obs_names),
            ("residuals", obs + "_residual", names.obs_names),
            ("normal_scores", obs + "_score", names.obs_names),
        ]
        for field, pattern, given in groups:
            if (values := found.get(field)) is None or (field == "obs_var" and not values.any()):
                continue
            if field == "obs_var":
                values = np.sqrt(values)
            if field.endswith("cov"):
                values = np.sqrt(np.maximum(np.diagonal(values, axis1=-2, axis2=-1), 0.0))
            for i in range(values.shape[-1]):
                name = pattern.format(given[i] if given else i)
                while name in columns:  # an observation may be called x0, as a state is
                    name += "_obs"
                columns[name] = values[..., i].ravel()
        if (weight := found.get("obs_weight")) is not None and (weight != 1).any():
            columns["obs_weight"] = weight
        return pd.DataFrame(columns, index=index)

    def to_frame(self) -> Any:
        """Return a pandas frame with the index of ``X``, and the names of modes and columns.

        Returns
        -------
        pandas.DataFrame
            Whichever the result has of ``sequence``, ``mode``, ``proba_<mode>``, ``x<i>``,
            ``x<i>_std`` and ``<column>_mean``, under ``df`` of ``obs_weight``, and if any
            cell is missing of ``<column>_std``.
        """
        return self._frame(vars(self), self.labels.index)
