"""Finding the installed plugins, the shipped one among them."""

from functools import cache
from importlib.metadata import entry_points
from typing import Any

import pluggy

from toustorage import hookspecs
from toustorage.errors import check_choice, warn


def new_manager() -> pluggy.PluginManager:
    manager = pluggy.PluginManager("toustorage")
    manager.add_hookspecs(hookspecs)
    for entry in entry_points(group="toustorage"):
        try:
            manager.register(entry.load(), entry.name)
        except Exception as error:  # one broken plugin must not stop the others
            manager.unregister(name=entry.name)
            warn([f"The plugin {entry.name!r} failed to load ({error}). Repair or uninstall it."])
    return manager


@cache
def plugin_manager() -> pluggy.PluginManager:
    """The manager in use. `plugin_manager().register(plugin)` adds one without installing it."""
    return new_manager()


def offered(kind: str) -> dict[str, Any]:
    """All plugins' "controllers", "engines" or the like, the shipped ones last."""
    found: dict[str, Any] = {}
    for named in getattr(plugin_manager().hook, f"toustorage_{kind}")():
        found |= {name: one for name, one in named.items() if name not in found}
    return found


def named(kind: str, name: str) -> Any:
    found = offered(f"{kind}s")
    check_choice(kind.replace("_", " "), name, found)
    return found[name]


def owner(kind: str, name: str) -> str:
    """The installed plugin that offers this, if one does."""
    hook = getattr(plugin_manager().hook, f"toustorage_{kind}s")
    owners = (one for one in reversed(hook.get_hookimpls()) if name in (one.function() or ()))
    # One that was registered without a name has only its id.
    return next((one.plugin_name for one in owners if not one.plugin_name.isdigit()), "")


def inventory() -> dict[str, list[str]]:
    """What each plugin adds, in words."""
    manager, found = plugin_manager(), {}
    for name, plugin in manager.list_name_plugin():
        adds = []
        for hook in manager.get_hookcallers(plugin) or ():
            kind = hook.name.removeprefix("toustorage_").replace("_", " ")
            if kind.startswith("read "):
                adds.append(f"reader: {kind.removeprefix('read ')}")
            else:
                adds.append(f"{kind}: {', '.join(getattr(plugin, hook.name)() or ())}")
        found[name] = sorted(adds)
    return found
