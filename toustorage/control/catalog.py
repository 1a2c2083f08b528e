"""Controllers by name: as they are given, and as a file names them."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from numbers import Real
from typing import Any, TypeAlias

from toustorage import registry
from toustorage.control import rule_based
from toustorage.control.policy import Bound, Params, Policy
from toustorage.control.reservations.rules import Problem, Rule
from toustorage.errors import InputError

Controller: TypeAlias = Policy | Callable[[Problem], Rule]
"""What the hook `toustorage_controllers` offers."""


def resolve(controller: object) -> Policy:
    """The policy that a name, a policy or a rule stands for, with its name."""
    if isinstance(controller, str):
        name, controller = controller, registry.named("controller", controller)
    else:
        name = _name(controller)
    if isinstance(controller, Policy):
        functions = [controller.init, controller.step, *filter(None, controller[2:4])]
        if not all(map(callable, functions)):
            raise InputError(f"The controller {name!r} needs functions as its init and step.")
        if not isinstance(controller.tunings, list | tuple) or not all(
            isinstance(one, Mapping) and all(isinstance(value, Real) for value in one.values())
            for one in controller.tunings
        ):
            raise InputError(
                f"The tunings of the controller {name!r} must be a list of dicts of numbers, such "
                'as [{"gain": 1}, {"gain": 2}].'
            )
        offered = registry.offered("controllers").get(name)
        shipped = registry.owner("controller", name) == "builtin"
        if shipped and not (rule_based.is_rule_based(controller) or _same(offered, controller)):
            raise InputError(f"{name!r} is a shipped controller. Give your policy another name.")
        return installed(controller._replace(name=name))
    if not callable(controller) or _takes_two(controller):
        raise InputError(
            f"The controller {name!r} is {type(controller).__name__}, not a toustorage.Policy or a "
            "function from a Problem to a Rule. Wrap a step as toustorage.Policy(init, step)."
        )
    return rule_based.from_rule(controller, name)


def description(policy: Policy) -> dict[str, Any]:
    """What a file keeps in place of its code."""
    init: Any = policy.init
    plugin = init.first[1] if _is_missing(policy) else registry.owner("controller", policy.name)
    return {"name": policy.name, "plugin": plugin, "ruled": rule_based.is_rule_based(policy)}


def saving_notes(policy: Policy) -> list[str]:
    """If a file that names it could not be run again as it is."""
    offered = registry.offered("controllers").get(policy.name)
    if rule_based.is_rule_based(policy) or _is_missing(policy) or _same(offered, policy):
        return []
    clash = " Another one has that name now, and would be run in its place." * (offered is not None)
    return [
        f"A file holds no code. To run it again, register this controller as {policy.name!r} "
        f"with the hook toustorage_controllers.{clash}"
    ]


def from_file(kept: dict[str, Any], params: Params) -> Policy:
    """If its plugin is missing, only running it is an error."""
    if kept["ruled"]:
        policy = rule_based.from_rule(partial(_by_name, kept["name"]), kept["name"])
        return policy._replace(params=params)
    missing = Bound(_refuse, (kept["name"], kept["plugin"]))
    return _if_offered(Policy(missing, missing, name=kept["name"], params=params))


def installed(policy: Policy) -> Policy:
    """Its plugin may have been registered since its file was opened."""
    policy = _if_offered(policy) if _is_missing(policy) else policy
    if _is_missing(policy):
        _refuse((policy.name, description(policy)["plugin"]))
    return policy


def _takes_two(function: object) -> bool:
    own = inspect.signature(function).parameters.values() if inspect.isfunction(function) else ()
    return sum(one.default is one.empty and one.kind < one.VAR_POSITIONAL for one in own) > 1


def _name(controller: Any) -> str:
    if isinstance(controller, Policy) and controller.name:
        return controller.name
    offered = registry.offered("controllers")
    known = (name for name, one in offered.items() if one is controller or _same(one, controller))
    own = getattr(getattr(controller, "step", controller), "__name__", "")
    # It must not pass for another that is registered.
    return next(known, own if own.isidentifier() and own not in {"step", *offered} else "policy")


def _same(one: object, other: object) -> bool:
    both = isinstance(one, Policy) and isinstance(other, Policy)
    return both and one[:4] == other[:4]  # type: ignore[index]


def _by_name(name: str, problem: Problem) -> Rule:
    rule: Rule = registry.named("controller", name)(problem)
    return rule


def _is_missing(policy: Policy) -> bool:
    return isinstance(policy.init, Bound) and policy.init.function is _refuse


def _if_offered(policy: Policy) -> Policy:
    offered = registry.offered("controllers").get(policy.name)
    if not isinstance(offered, Policy) or rule_based.is_rule_based(offered):
        return policy
    return offered._replace(name=policy.name, params=policy.params)


def _refuse(source: tuple[str, str], *_: Any) -> Any:
    name, plugin = source
    repair = f"Install the plugin {plugin!r}" if plugin else "Register it"
    raise InputError(
        f"These batteries are run by the controller {name!r}, which is not installed. {repair}, "
        "so that the hook toustorage_controllers offers it under that name."
    )
