"""The order in which candidates are tried: cheap families first, and each from its neighbours."""

from .candidates import ORDERED, Space
from .trials import Trial, Trials, simplest_of_the_best

# The parameters that each family varies, in order. Shrinkage and lags go before more modes are
# tried, since without them those may only overfit, or stand in for lags.
_ONE_MODE = ("df", "n_lags", "noise")
_SWITCHING = ("shrinkage", "n_lags", "n_modes", "noise_prior", "tied", "noise")
_PLAIN = ("tied", "shrinkage", "noise_prior", "n_lags")
_LAST = ("df", "transition_prior", "expected_duration")
_STATES = ("n_states", "noise")
_WITH_STATE = ("n_modes", "n_states", "n_lags", "tied", "noise", "shrinkage", "noise_prior", *_LAST)
# A change of one parameter can make another's worth trying again, at most this many times.
_SWEEPS = 3
# Several modes start with at most this many states; one mode may need more to mimic them.
_FEW_STATES = 3


def walk(trials: Trials, space: Space, here: Trial, name: str) -> Trial:
    """Vary one parameter. Along an ordered one, step on for as long as each step is preferred."""
    if name not in ORDERED:
        return trials.best_of(space.along(here.candidate, name), here) or here
    start = here
    for line in space.outwards(start.candidate, name):
        for candidate in line:
            there = trials.best_of([candidate], here) or here
            if there is here and not trials.tried[candidate].error:
                break
            here = there
        if here is not start:
            break
    return here


def _one_at_a_time(
    trials: Trials, space: Space, here: Trial, names: tuple[str, ...], sweeps: int = _SWEEPS
) -> Trial:
    """Vary the parameters in turn, until a sweep changes none."""
    for _ in range(sweeps):
        before = here
        for name in names:
            here = walk(trials, space, here, name)
        if here is before:
            break
    return here


def _robust(space: Space) -> float | str | None:
    """A learned ``df`` includes Gaussian noise, and keeps outliers from being counted as modes."""
    return "learn" if "learn" in space.values["df"] else space.values["df"][0]


def _plain(space: Space) -> float | str | None:
    """With a state, tails cost many times as much, so they come last."""
    return None if None in space.values["df"] else space.values["df"][0]


def _one_mode(trials: Trials, space: Space) -> Trial | None:
    """Try every number of lags, since a season shows only once the lags reach it."""
    lags = [space.first(n_lags=each, df=_plain(space)) for each in space.values["n_lags"]]
    found = trials.best_of(lags, None)
    return found and _one_at_a_time(trials, space, found, _ONE_MODE)


def _without_lags(trials: Trials, space: Space) -> Trial | None:
    """Lags stand in for missing levels, and then hide what more modes gain. So try modes alone."""
    first = space.first(n_lags=space.nearest("n_lags", 0), df=_robust(space))
    found = trials.best_of([first], None)
    return found and walk(trials, space, found, "n_modes")


def _with_lags(trials: Trials, space: Space, n_lags: int) -> Trial | None:
    """Switching needs fewer lags than one mode does, which spends them on the slow changes."""
    lags = dict.fromkeys(space.nearest("n_lags", each) for each in (0, 1, n_lags))
    found = None
    for n_modes in space.values["n_modes"][:2]:  # the second only if the first fails
        for each in sorted(lags):
            first = space.first(n_modes=n_modes, n_lags=each, df=_robust(space))
            found = trials.best_of([first], found)
        if found:
            return _one_at_a_time(trials, space, found, _SWITCHING)
    return None


def _switching(trials: Trials, space: Space, one_mode: Trial | None) -> None:
    plain = _without_lags(trials, space)
    if plain and _holds_its_own(plain, one_mode) and trials.leaves_no_pattern(plain):
        found: Trial | None = _one_at_a_time(trials, space, plain, _PLAIN, sweeps=1)
    else:
        found = _with_lags(trials, space, one_mode.candidate.n_lags if one_mode else 2)
        if plain and _holds_its_own(plain, found):
            found = _one_at_a_time(trials, space, plain, _SWITCHING)
    if found:
        _one_at_a_time(trials, space, found, (*_LAST, "n_modes"), sweeps=1)


def _gaussian_twin(trials: Trials, space: Space, trial: Trial | None) -> Trial | None:
    """Return the fair rival of a model with a state that has no tails yet.

    That may use a second mode to mimic them, so the rival may too.
    """
    if trial is None or trial.candidate.df == _plain(space):
        return trial
    twins = [trial.candidate._replace(df=_plain(space))]
    if trial.candidate.n_modes == 1 and 2 in space.values["n_modes"]:
        n_lags = trial.candidate.n_lags
        twins.append(space.first(n_modes=2, n_states=0, n_lags=n_lags, df=_plain(space)))
    return trials.best_of(twins, None) or trial


def _holds_its_own(trial: Trial, rival: Trial | None) -> bool:
    return rival is None or trial is simplest_of_the_best([rival, trial])


def _with_state(trials: Trials, space: Space, best: Trial | None) -> None:
    """These are slow, so one is improved only if it is preferred to the best so far."""
    rival, states = _gaussian_twin(trials, space, best), [space.values["n_states"][0]]
    promising: list[Trial] = []
    one_mode = [space.first(df=_plain(space))] if space.values["n_modes"][0] == 1 else []
    if found := trials.best_of(one_mode, None):
        promising.append(_one_at_a_time(trials, space, found, _STATES, sweeps=1))
        states.append(space.nearest("n_states", min(promising[0].candidate.n_states, _FEW_STATES)))
    for n_modes in [k for k in space.values["n_modes"] if k > 1][:1]:
        for n_states in states:
            first = space.first(n_modes=n_modes, n_states=n_states, df=_plain(space))
            promising += (finished := trials.run([first], rival))
            if finished and _holds_its_own(finished[0], rival):
                break
    if promising and _holds_its_own(leader := simplest_of_the_best(promising), rival):
        _one_at_a_time(trials, space, leader, _WITH_STATE, sweeps=1)
    elif found and best and best is not rival:  # one mode had no way to mimic the tails
        with_tails = walk(trials, space, promising[0], "df")
        if _holds_its_own(with_tails, best):
            _one_at_a_time(trials, space, with_tails, _WITH_STATE, sweeps=1)


def choose(trials: Trials, space: Space) -> Trial:
    """Search the space, and return the simplest candidate that nearly ties with the best."""
    modes, states = space.values["n_modes"], space.values["n_states"]
    if states[0] == 0:
        stateless, several = space.within(n_states=(0,)), tuple(k for k in modes if k > 1)
        one = _one_mode(trials, stateless) if modes[0] == 1 else None
        if several:
            _switching(trials, stateless.within(n_modes=several), one)
    best = simplest_of_the_best(trials.finished) if trials.finished else None
    if states[-1] and not (best and trials.leaves_no_pattern(best)):
        _with_state(trials, space.within(n_states=tuple(n for n in states if n)), best)
    return the_choice(trials, space)


def the_choice(trials: Trials, space: Space) -> Trial:
    """Return the simplest allowed candidate that nearly ties with the best."""
    allowed = [
        each for each in trials.finished if each.candidate.n_modes in space.values["n_modes"]
    ]
    if not allowed:
        candidate, trial = next(each for each in trials.tried.items() if each[1].error)
        raise ValueError(
            f"Every candidate failed. The first, {candidate.in_words()}: {trial.error}"
        )
    return simplest_of_the_best(allowed)
