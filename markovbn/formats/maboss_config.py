"""MaBoSS's .cfg files: the parameters of the rates, and the start.

A file is a list of statements such as ``$u = 2;``, ``A.istate = 0;`` and
``[A, B].istate = 0.3 [0, 0], 0.7 [1, 1];``. An *istate* gives the initial state of a node, or the
joint distribution of a group; other nodes start at random. The other settings concern MaBoSS's own
runs. They are checked as MaBoSS checks them, and then ignored.
"""

import difflib
import math
from collections.abc import Container, Sequence

from markovbn.formats.maboss_expressions import Cases, Evaluator, Scanner, Token
from markovbn.network.annotations import Kinetics, annotated
from markovbn.network.circuit import TRUE
from markovbn.network.network import AnyNetwork
from markovbn.network.start import Factor, ProductStart
from markovbn.network.tokens import Document, listed, shown

# What MaBoSS accepts, in any case. It refuses other words, and so a slip is never ignored.
_ATTRIBUTES = ("istate", "is_internal", "refstate", "in_graph")
_SETTINGS = (
    *("discrete_time", "time_tick", "max_time", "sample_count", "thread_count", "display_traj"),
    *("use_physrandgen", "use_mtrandgen", "use_glibcrandgen", "seed_pseudorandom"),
    *("statdist_traj_count", "statdist_cluster_threshold", "statdist_similarity_cache_max_size"),
    *("init_pop", "pop_base"),
)


class Config:
    """What the .cfg files of a model set. A later file overrides an earlier one.

    Attributes
    ----------
    parameters : dict
        The value of each ``$name``.
    start : ProductStart
    """

    def __init__(self, model: Document, nodes: Container[str]) -> None:
        self.parameters: dict[str, float] = {}
        self._settings: dict[str, float] = {}
        self._nodes = nodes
        # For each node with an istate, the distribution of its group.
        self._groups: dict[str, Factor] = {}
        for companion in model.companions:
            self._read(Scanner(companion))
        self.start = ProductStart.of({id(group): group for group in self._groups.values()}.values())
        if self._settings.get("discrete_time"):
            model.note(
                "with discrete_time set, MaBoSS lets every move take one tick, whatever its rate. "
                "The attractors' weights are the same here, but the activities within an attractor "
                "of several states are those of discrete_time = 0"
            )

    def _read(self, scanner: Scanner) -> None:
        """Read the statements of one file. The last may lack its semicolon."""
        self._in_this_file: set[str] = set()
        while scanner.token.kind != "end":
            if not scanner.accept(";"):
                self._statement(scanner)
                if scanner.token.kind != "end":
                    scanner.expect(";")

    def _statement(self, scanner: Scanner) -> None:
        """Read a parameter, a setting, or an attribute of one node or of a group."""
        if scanner.token.kind == "parameter":
            name = scanner.take().text
            scanner.expect("=")
            self.parameters[name] = self._number(scanner)
            return
        grouped = scanner.accept("[")
        names = [scanner.name("a setting such as '$u = 1;' or 'A.istate = 0;'")]
        while grouped and not scanner.accept("]"):
            scanner.expect(",")
            names.append(scanner.name("a node's name"))
        if grouped or scanner.token.text == ".":
            self._attribute(scanner, names, grouped)
        else:
            scanner.expect("=")
            setting = _known(scanner.document, names[0], "setting", _SETTINGS)
            self._settings[setting] = self._number(scanner)

    def _attribute(self, scanner: Scanner, names: list[Token], grouped: bool) -> None:
        """Read from the dot of ``A.istate = 1`` on."""
        document = scanner.document
        scanner.expect(".")
        word = scanner.name("'istate'")
        if word.text.lower() == "schedule":
            reason = "a schedule sets a node at given times, so the model is not one Markov chain"
            raise document.error(word.offset, f"{reason}; remove it, or pin the node with fix")
        attribute = _known(document, word, "attribute", ("istate",) if grouped else _ATTRIBUTES)
        what = "istate" if attribute == "istate" else f"attribute {attribute}"
        for _, name, offset, _ in names:
            if name not in self._nodes:
                raise document.error(offset, f"{shown(name)} has an {what}, but is not a node")
        scanner.expect("=")
        if attribute == "istate":
            self._set_start(document, names, self._masses(scanner, names, grouped))
        else:
            self._number(scanner)

    def _masses(
        self, scanner: Scanner, names: list[Token], grouped: bool
    ) -> list[tuple[list[int], float]]:
        """The states of an istate with their weights. One negative value stands for both."""
        error = scanner.document.error
        masses: list[tuple[list[int], float]] = []
        while not masses or scanner.accept(","):
            offset, weight = scanner.token.offset, self._number(scanner)
            if not grouped and not masses and scanner.token.text != "[":
                return [([0], 1), ([1], 1)] if weight < 0 else [([int(weight != 0)], 1)]
            scanner.expect("[")
            values = [self._number(scanner)]
            while scanner.accept(","):
                values.append(self._number(scanner))
            scanner.expect("]")
            if len(values) != len(names) or not set(values) <= {0, 1}:
                raise error(offset, f"this state needs a 0 or 1 for each of {len(names)} nodes")
            if not 0 <= weight < 1e300:
                raise error(offset, f"a state's weight must be a number from 0, not {weight:g}")
            masses.append(([int(value) for value in values], weight))
        return masses

    def _set_start(
        self, document: Document, names: list[Token], masses: list[tuple[list[int], float]]
    ) -> None:
        """Keep an istate, with its weights scaled to sum to 1.

        It may replace whole groups of an earlier file, but not part of one, since the rest of that
        group would be left without a distribution.
        """
        group = [name.text for name in names]
        if not (total := math.fsum(weight for _, weight in masses)):
            raise document.error(names[0].offset, "the weights of this istate are all 0")
        factor = Factor.of(group, ((values, weight / total) for values, weight in masses))
        members = set(group)
        for _, name, offset, _ in names:
            earlier = self._groups.get(name)
            if earlier is factor or (earlier and not members.issuperset(earlier.nodes)):
                raise document.error(offset, f"{name} already has an istate, in a group")
            if name in self._in_this_file and earlier != factor:
                raise document.error(offset, f"{name} already has another istate in this file")
            self._groups[name] = factor
            self._in_this_file.add(name)

    def _number(self, scanner: Scanner) -> float:
        """Read an expression of numbers and parameters, which has one value in all states."""

        def look_up(token: Token) -> Cases:
            if token.text.lower() in ("true", "false"):
                return {float(token.text.lower() == "true"): TRUE}
            if token.text not in self.parameters:
                raise scanner.document.error(token.offset, f"{shown(token.text)} is not set")
            return {self.parameters[token.text]: TRUE}

        (number,) = Evaluator(scanner.document).evaluate(scanner.expression(), look_up)
        return number


def with_start(net: AnyNetwork, document: Document) -> AnyNetwork:
    """The network of a .bnet file, with the start that its .cfg files give."""
    config = Config(document, set(net.nodes))
    if config.parameters:
        unused = listed(list(config.parameters))
        document.note(f"a .bnet file has no rates, so its .cfg file's {unused} have no effect")
    return annotated(net, (), Kinetics(start=config.start))


def _known(document: Document, word: Token, kind: str, choices: Sequence[str]) -> str:
    """`word` in lower case, if it is one of the `choices`."""
    if (name := word.text.lower()) in choices:
        return name
    nearest = difflib.get_close_matches(name[:100], choices, 1)
    advice = f"did you mean {nearest[0]}?" if nearest else f"it has {listed(choices, 20)}"
    raise document.error(word.offset, f"MaBoSS has no {kind} {shown(word.text)} here; {advice}")
