"""Independent networks joined into one."""

from collections.abc import Iterable, Mapping

from markovbn.errors import InputError
from markovbn.network.network import Network, check_names


def join_modules(modules: Iterable[Network] | Mapping[str, Network]) -> Network:
    """Put networks side by side in one network, with no arrow between them.

    The nodes keep their order. Their names gain the module's name and an underscore in front:
    the keys of a mapping, or else m1, m2 and so on.

    Basin entropies add when the modules' cycle lengths are coprime. Otherwise the whole has more
    entropy than its parts, since cycles of lengths a and b combine in gcd(a, b) phases.

    Examples
    --------
    >>> from markovbn.ensembles import loop
    >>> join_modules([loop(2), loop(3)])
    <Network of 5 nodes: m1_x1, m1_x2, m2_x1, m2_x2, m2_x3>
    """
    if not isinstance(modules, Iterable):
        raise InputError(f"modules must be a list or a mapping of networks, not {modules!r}")
    if not isinstance(modules, Mapping):
        modules = {f"m{number}": module for number, module in enumerate(modules, 1)}
    nodes: list[str] = []
    regulators: list[tuple[int, ...]] = []
    fixed: list[tuple[str, int]] = []
    for name, module in modules.items():
        if not isinstance(module, Network):
            raise InputError(f"the module {name} must be a Network, not {module!r}")
        regulators += [tuple(len(nodes) + i for i in read) for read in module._regulators]
        nodes += [f"{name}_{node}" for node in module.nodes]
        fixed += [(f"{name}_{node}", value) for node, value in module._fixed]
    check_names([*nodes, *(node for node, _ in fixed)])
    rules = tuple(rule for module in modules.values() for rule in module._rules)
    return Network(tuple(nodes), rules, tuple(regulators), tuple(fixed))
