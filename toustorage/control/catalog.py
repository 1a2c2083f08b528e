"""Finding a controller: by what a user passes to `size`, or by the name that a saved file holds.

A saved sizing or net holds no code. It keeps the controller's name, its plugin and its params, and
this module joins those to the code that is installed when the file is opened.
"""

import inspect
from collections.abc import Mapping
from functools import partial
from numbers import Real
from typing import NamedTuple, NoReturn, NotRequired, TypedDict

from toustorage import registry
from toustorage.control import rule_based
from toustorage.control.observation import Params
from toustorage.control.policy import Bound, Policy
from toustorage.control.reservations.rules import Problem, Rule
from toustorage.errors import InputError


class Description(TypedDict):
    """What a file keeps of a controller. The keys are part of the stored formats."""

    name: str
    plugin: NotRequired[str]
    ruled: bool  # whether it was made from a rule, and so runs without its plugin


class _MissingController(NamedTuple):
    name: str
    plugin: str


def resolve(controller: object) -> Policy:
    """The policy that a name, a policy or a rule stands for, with its name filled in."""
    if isinstance(controller, str):
        name, controller = controller, registry.named("controller", controller)
    else:
        name = _name_of(controller)
    if isinstance(controller, Policy):
        _check(controller, name)
        return installed(controller._replace(name=name))
    if not callable(controller) or _looks_like_a_step(controller):
        raise InputError(
            f"The controller {name!r} is {type(controller).__name__}, not a toustorage.Policy or a "
            "function from a Problem to a Rule. Wrap a step as toustorage.Policy(init, step)."
        )
    return rule_based.from_rule(controller, name)


def description(policy: Policy) -> Description:
    """What a file keeps in place of the policy's code."""
    missing = _missing(policy)
    plugin = missing.plugin if missing else registry.owner("controller", policy.name)
    return {"name": policy.name, "plugin": plugin, "ruled": rule_based.is_rule_based(policy)}


def saving_notes(policy: Policy) -> list[str]:
    """A note if a file that names this policy could not be run again as it is."""
    registered = _registered(policy.name)
    if rule_based.is_rule_based(policy) or _missing(policy) or _has_same_code(registered, policy):
        return []
    note = (
        f"A file holds no code. To run it again, register this controller as {policy.name!r} "
        "with the hook toustorage_controllers."
    )
    if registered is not None:
        note += " Another one has that name now, and would be run in its place."
    return [note]


def from_file(stored: Description, params: Params) -> Policy:
    """The policy that a file describes. If its plugin is missing, only running it is an error."""
    name = stored["name"]
    if stored["ruled"]:
        return rule_based.from_rule(partial(_rule_by_name, name), name)._replace(params=params)
    placeholder = Bound(_refuse, _MissingController(name, stored["plugin"]))
    return _with_registered_code(Policy(placeholder, placeholder, name=name, params=params))


def installed(policy: Policy) -> Policy:
    """The policy with its code, which may have been registered since its file was opened."""
    if _missing(policy):
        policy = _with_registered_code(policy)
    if missing := _missing(policy):
        _refuse(missing)
    return policy


def _check(policy: Policy, name: str) -> None:
    functions = [policy.init, policy.step, *filter(None, [policy.plan, policy.fit])]
    if not all(map(callable, functions)):
        raise InputError(f"The controller {name!r} needs functions as its init and step.")
    if not isinstance(policy.tunings, list | tuple) or not all(map(_is_tuning, policy.tunings)):
        raise InputError(
            f"The tunings of the controller {name!r} must be a list of dicts of numbers, such "
            'as [{"gain": 1}, {"gain": 2}].'
        )
    has_shipped_name = registry.owner("controller", name) == "builtin"
    is_shipped = rule_based.is_rule_based(policy) or _has_same_code(_registered(name), policy)
    if has_shipped_name and not is_shipped:
        raise InputError(f"{name!r} is a shipped controller. Give your policy another name.")


def _is_tuning(tuning: object) -> bool:
    return isinstance(tuning, Mapping) and all(isinstance(value, Real) for value in tuning.values())


def _looks_like_a_step(function: object) -> bool:
    """A rule needs one argument, and a step needs two."""
    if not inspect.isfunction(function):
        return False
    required = [
        parameter
        for parameter in inspect.signature(function).parameters.values()
        if parameter.default is parameter.empty and parameter.kind < parameter.VAR_POSITIONAL
    ]
    return len(required) > 1


def _name_of(controller: object) -> str:
    """Its own name, or the one it is registered under, or that of its function."""
    if isinstance(controller, Policy) and controller.name:
        return controller.name
    controllers = registry.offered("controllers")
    for name, registered in controllers.items():
        if registered is controller or _has_same_code(registered, controller):
            return name
    function_name: str = getattr(getattr(controller, "step", controller), "__name__", "")
    # It must not pass for another controller that is registered.
    is_telling = function_name.isidentifier() and function_name not in {"step", *controllers}
    return function_name if is_telling else "policy"


def _registered(name: str) -> object:
    return registry.offered("controllers").get(name)


def _has_same_code(first: object, second: object) -> bool:
    return (
        isinstance(first, Policy)
        and isinstance(second, Policy)
        and (first.init, first.step, first.plan, first.fit)
        == (second.init, second.step, second.plan, second.fit)
    )


def _rule_by_name(name: str, problem: Problem) -> Rule:
    rule: Rule = registry.named("controller", name)(problem)
    return rule


def _missing(policy: Policy) -> _MissingController | None:
    """What the policy stands in for, if it came from a file and its plugin is not installed."""
    init = policy.init
    if isinstance(init, Bound) and isinstance(init.first_argument, _MissingController):
        return init.first_argument
    return None


def _with_registered_code(policy: Policy) -> Policy:
    registered = _registered(policy.name)
    if not isinstance(registered, Policy) or rule_based.is_rule_based(registered):
        return policy
    return registered._replace(name=policy.name, params=policy.params)


def _refuse(missing: _MissingController, *_: object) -> NoReturn:
    repair = f"Install the plugin {missing.plugin!r}" if missing.plugin else "Register it"
    raise InputError(
        f"These batteries are run by the controller {missing.name!r}, which is not installed. "
        f"{repair}, so that the hook toustorage_controllers offers it under that name."
    )
