"""The order in which plants are tried: one mode's dynamics, then the drivers, then the modes."""

from .candidates import Space
from .plan import the_choice, walk
from .trials import Trial, Trials

# Several modes start from at most so many lags or states, as one mode may need more to mimic them.
_FEW = 2


def _one_mode(trials: Trials, space: Space) -> list[Trial]:
    """Return the best with lags alone and the best with a state, where each is allowed."""
    found, states = [], space.values["n_states"]
    for name, is_allowed in (("n_lags", states[0] == 0), ("n_states", states[-1] > 0)):
        sizes = tuple(size for size in space.values[name] if size) or space.values[name]
        family = space.within(**{name: sizes})
        if is_allowed and (first := trials.best_of([family.first(n_modes=1)], None)):
            found.append(walk(trials, family, first, name))
    return found


def choose_plant(trials: Trials, space: Space, drivers: list[tuple[int, ...]]) -> Trial:
    """Search the space; ``drivers`` lists the sets of columns that may drive the switching."""
    alone, several = _one_mode(trials, space), tuple(k for k in space.values["n_modes"] if k > 1)
    switching = space.within(n_modes=several)
    best: Trial | None = None
    for one in alone if several else ():
        sizes = {
            k: space.nearest(k, min(getattr(one.candidate, k), _FEW))
            for k in ("n_lags", "n_states")
        }
        best = trials.best_of([switching.first(**sizes, switch_on=each) for each in drivers], best)
    for name in ("n_modes", "n_states" if best and best.candidate.n_states else "n_lags"):
        best = best and walk(trials, switching, best, name)
    return the_choice(trials, space)
