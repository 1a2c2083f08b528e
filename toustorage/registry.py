"""Finding the installed plugins, and asking them what they offer.

A plugin is a module in the entry point group "toustorage" that implements some of the hooks in
`hookspecs`. The shipped parts are such a plugin too, in `builtin`. The rest of the package looks up
controllers, engines and solvers here by name.
"""

from functools import cache
from importlib.metadata import entry_points
from typing import Any

import pluggy

from toustorage import hookspecs
from toustorage.errors import check_choice, warn


def new_manager() -> pluggy.PluginManager:
    """A manager with all installed plugins. A plugin that fails to load is left out with a note."""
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
    """The plugin manager that this process uses.

    Returns
    -------
    pluggy.PluginManager
        The same manager on every call, with all installed plugins registered. Its method
        ``register`` adds a plugin that is not installed, and ``unregister`` removes a plugin.

    Examples
    --------
    >>> import toustorage as ts
    >>> class FlatTariff:
    ...     @ts.hookimpl
    ...     def toustorage_read_tariff(self, source):
    ...         return ts.Tariff(price=0.25) if source == "flat" else None
    >>> name = ts.plugin_manager().register(FlatTariff(), "flat-tariff")
    >>> ts.read_tariff("flat").price
    0.25
    >>> plugin = ts.plugin_manager().unregister(name=name)
    """
    return new_manager()


def offered(kind: str) -> dict[str, Any]:
    """All plugins' offers of a kind such as "controllers" or "engines", by name.

    The shipped offers come last. Of two offers with the same name, the earlier one counts.
    """
    hook = getattr(plugin_manager().hook, f"toustorage_{kind}")
    offer_by_name: dict[str, object] = {}
    for offers_of_plugin in hook():
        for name, offer in offers_of_plugin.items():
            offer_by_name.setdefault(name, offer)
    return offer_by_name


def named(kind: str, name: str) -> Any:
    """The "controller", "engine" or the like with this name, or an error that lists the names."""
    offer_by_name = offered(f"{kind}s")
    check_choice(kind.replace("_", " "), name, offer_by_name)
    return offer_by_name[name]


def owner(kind: str, name: str) -> str:
    """The name of the plugin that offers this "controller" or the like, or "" if there is none."""
    hook = getattr(plugin_manager().hook, f"toustorage_{kind}s")
    for implementation in reversed(hook.get_hookimpls()):  # the order in which pluggy calls them
        offers_it = name in (implementation.function() or ())
        # A plugin that was registered without a name is known only by its id.
        if offers_it and not implementation.plugin_name.isdigit():
            return str(implementation.plugin_name)
    return ""


def inventory() -> dict[str, list[str]]:
    """For each plugin, lines that say what it adds. The command line prints them."""
    manager = plugin_manager()
    return {
        name: sorted(_addition(plugin, hook.name) for hook in manager.get_hookcallers(plugin) or ())
        for name, plugin in manager.list_name_plugin()
    }


def _addition(plugin: object, hook_name: str) -> str:
    """What a plugin adds through one hook, such as "reader: tariff" or "engines: local"."""
    kind = hook_name.removeprefix("toustorage_").replace("_", " ")
    if kind.startswith("read "):
        return f"reader: {kind.removeprefix('read ')}"
    names = getattr(plugin, hook_name)() or ()
    return f"{kind}: {', '.join(names)}"
