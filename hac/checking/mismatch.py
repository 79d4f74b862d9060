"""Where the estimator is told something else than the plant does. That names the cause once a test has failed."""

from collections.abc import Sequence

from hac.model.distributions import Distribution, as_law
from hac.scenarios.events import Draws, timeline
from hac.scenarios.setup import Setup


def differences(setup: Setup, first: Sequence[str] = ()) -> list[str]:
    """A sentence for each, with what to change. Those about the states in `first` lead."""
    plant, model, found = setup.plant, setup.model, []
    if model is None:
        return []
    eq = model.equations
    for name in sorted((*eq.states, *eq.parameters), key=lambda name: name not in first):
        if name not in plant.values:
            continue
        true, believed = as_law(plant.values[name]), as_law(model.values[name])
        if name in eq.parameters and true != believed:
            found.append(
                f"The estimator takes {name} for exactly {_words(believed)}, but it is {_words(true)}: correct "
                f"estimator.parameters.{name}, or learn it."
            )
        elif _misses(believed, true):
            found.append(
                f"The prior of {name} is {_words(believed)}, but the plant's is {_words(true)}: correct or "
                f"widen estimator.initial.{name}."
            )
    for name, law in plant.noises.items():
        if model.noises.get(name, law) != law:
            found.append(
                f"The estimator takes the noise {name} for {_words(model.noises[name])}, but it is "
                f"{_words(law)}: correct estimator.noise.{name}."
            )
    if model.noise_scale != plant.noise_scale:
        found.append(
            f"estimator.process_noise is {model.noise_scale:g}, but the plant's is {plant.noise_scale:g}."
        )
    if model.model is not plant.model:
        found.append(
            f"estimator.model is {model.name}: mend it, or allow for it with estimator.process_variance."
        )
    if model.dt > plant.dt or model.method != plant.method:
        found.append("The estimator has a step of its own: leave out estimator.dt and estimator.method.")
    return found


def is_matched(setup: Setup) -> bool:
    """Whether lives are drawn from just what the filter believes. Only then must they fall evenly."""
    plant, model = setup.plant, setup.model
    return (
        model is not None
        and not differences(setup)
        and not any(model.process_variance.values())
        and all(as_law(model.values[n]) == as_law(plant.values[n]) for n in model.equations.states)
    )


def surprises(setup: Setup, until: float, sections: Sequence[str]) -> str:
    """The keys in these sections that events may have set by then, in words."""
    keys = (
        f"{change.section}.{change.name}"
        for seed in range(8)
        for change in timeline(setup, Draws(seed))
        if change.section in sections and change.time <= until
    )
    return ", ".join(list(dict.fromkeys(keys))[:3])


def _misses(prior: Distribution, true: Distribution) -> bool:
    """Whether the truth lies further from the prior's mean than the prior allows, in the mean square."""
    return bool((true.mean - prior.mean) ** 2 + true.std**2 > 1.1 * prior.std**2)


def _words(law: Distribution) -> str:
    return f"{law.mean:.4g}" + f" ± {law.std:.2g}" * bool(law.std)
