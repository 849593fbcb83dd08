"""The formats of one rule a line: .bnet, BooleanNet and equations, .aeon, bioLQM and BoolSim.

They share one language of expressions (`network.parser`) and one layout (`formats.statements`). So
a dialect says only how its statements start, and what else they may hold. Except for BoolSim's, the
readers get a document whose comments are already blanked.
"""

import re
from collections.abc import Iterator

from markovbn.errors import ParseError
from markovbn.formats import statements as shared
from markovbn.formats.saving import IDENTIFIER, Draft, Written, fits
from markovbn.formats.statements import HEADS, Statement, not_a_rule, statement_of, target_name
from markovbn.network.circuit import TRUE
from markovbn.network.influence import signs
from markovbn.network.network import AnyNetwork, Network, assemble
from markovbn.network.parser import Expression
from markovbn.network.printer import infix, length, shortest_circuit
from markovbn.network.rule import CountingRule, RuleBuilder
from markovbn.network.rule_text import RuleReader
from markovbn.network.tokens import NAME, QUOTED_NAME, TOKEN, Document, listed, shown, unquote

_BNET = infix("0", "1", "!", "&", "|")
_TARGET = re.compile(rf"\s*+(?P<target>{NAME})\s*+")
_ROW = re.compile(r'^(?:[^\S\n]|[,;"])*+\S.*', re.MULTILINE)
_TITLES = re.compile(r"(?<![^\s,;\"])targets(?![^\s,;\"])", re.IGNORECASE)
_SEPARATOR_HINT = re.compile(r"\Asep=.$", re.MULTILINE)
_QUOTES = re.compile(rf'({QUOTED_NAME})|"')
_CELL_SIGNS = re.compile(rf'{QUOTED_NAME}|"[^"\n]*+"|[(),;\t]')
_COLUMNS = ["targets", "factors", "probabilities"]
# Beyond this many names, a rule typed with maj or a sum is written as it was typed. A round number.
_LONGEST_EXPANSION = 10_000

_BOOLEANNET = infix("False", "True", "not ", "and", "or")
_ALSO = re.compile(rf"\s*+({NAME})\s*+=")
_INITIAL = re.compile(r"\s*+(?:true|false|random|on|off|[01]|\([-+0-9.,eE\s]++\))", re.IGNORECASE)

_AEON = infix("false", "true", "!", "&", "|", "^")
_AEON_RULE = re.compile(rf"\$\s*+(?P<target>(?<=\$)\w++(?=:)|{NAME})\s*+:")
_REGULATION = re.compile(rf"([^\s,=]+?)\s*+-[>|?]\??\s*+(?P<target>{NAME})")
_NAME = re.compile(NAME)
_ARROWS = {"positive": "->", "negative": "-|"}

_LITERAL = rf"[\s^]*+{NAME}\s*+"
_INTERACTION = re.compile(
    rf"{_LITERAL}(?:&{_LITERAL})*+-?(?<=-)(?P<sign>[>|])\s*+(?P<target>{NAME})"
)


def read_bnet(document: Document) -> AnyNetwork:
    """BoolNet's tables and .bnet files: ``A, B & !C``, with a probability in a third column.

    Spreadsheets' separators and quotes are accepted. A semicolon ends a rule, unless the first row
    shows that it separates the cells. The start comes from any .cfg files, as in MaBoSS.
    """
    quoted = _SEPARATOR_HINT.sub("     ", document.text)
    text = document.text = _QUOTES.sub(lambda m: m[1] or " ", quoted) if '"' in quoted else quoted
    statements = list(_sheet_rows(document, quoted))
    if not statements:
        lines = map(str.lstrip, text.split("\n", 200))
        first = next(filter(None, map(HEADS["bnet"].match, lines)), None)
        semicolons = not first or first["separator"][-1] == ","
        heads = shared.rule_heads(document, HEADS["bnet"], "A, B & !C", semicolons)
        statements = [statement_of(document, head, head["separator"][-1]) for head in heads]
    net = shared.build_network(document, statements)
    if not document.companions:
        return net
    from markovbn.formats.maboss_config import with_start

    return with_start(net, document)


def _sheet_rows(document: Document, quoted: str) -> Iterator[Statement]:
    """The rows of a sheet whose header shows more columns than BoolNet's, or another order.

    The cells are found in the text that is still `quoted`, since they may hold the separator.
    """
    lines = _ROW.finditer(quoted)
    header = next(lines, None)
    separator, titles = _sheet_titles(header[0] if header else "")
    if not {*_COLUMNS[:2]} <= {*titles} or titles in (_COLUMNS, _COLUMNS[:2]):
        return
    target, rule = titles.index("targets"), titles.index("factors")
    chance = next((i for i, title in enumerate(titles) if title.startswith("probabilit")), None)
    for line in lines:
        cells = _cells(quoted, *line.span(), separator)
        if any(document.text[a:b].strip() for a, b in cells[len(titles) :]):
            reason = f"this row has more cells than the header's {len(titles)}"
            raise document.error(cells[len(titles)][0], reason)
        cells += [(line.end(), line.end())] * (1 + max(target, rule, chance or 0) - len(cells))
        head = _TARGET.fullmatch(document.text, *cells[target])
        if not head:
            raise document.error(cells[target][0], "expected a name in the column 'targets'")
        statement = Statement(target_name(document, head), head.start("target"), *cells[rule])
        if chance is not None and document.text[slice(*cells[chance])].strip():
            statement = statement._replace(probability=shared.probability(document, *cells[chance]))
        yield statement


def _sheet_titles(header: str) -> tuple[str, list[str]]:
    """The separator of a first row, and its titles in BoolNet's words, if it can be a header."""
    separator = next((sign for sign in ",;" if sign in header), "\t")
    # "targets, factors; A, B" is a header and a rule on one line.
    if not _TITLES.search(header) or {*",;"} <= {*header}:
        return separator, []
    titles = [cell.strip(' \t"').lower() for cell in header.rstrip(",; \t").split(separator)]
    titles = ["factors" if title == "functions" else title for title in titles]
    return separator, [re.sub(r"\A(?:p|prob\w*)\Z", "probabilities", title) for title in titles]


def _cells(text: str, start: int, end: int, separator: str) -> list[tuple[int, int]]:
    """The spans between the separators that stand outside quotes and parentheses."""
    cells, depth = [], 0
    for sign in _CELL_SIGNS.finditer(text, start, end):
        depth += (sign[0] == "(") - (sign[0] == ")")
        if sign[0] == separator and depth <= 0:
            cells.append((start, sign.start()))
            start = sign.end()
    return [*cells, (start, end)]


def write_bnet(net: AnyNetwork) -> Written:
    """The table with BoolNet's header, and with probabilities if any node has several rules.

    Rules are spelt with AND, OR and NOT, which every reader of .bnet knows. Only a majority or a
    sum that would then be very long keeps its operator.
    """
    draft = Draft(net, fits(IDENTIFIER))
    random = any(len(choices) > 1 for choices in draft.choices)
    draft.add("targets, factors" + ", probabilities" * random)
    draft.add_pins("#")
    counting = []
    for node, choices in enumerate(draft.choices):
        for choice in choices:
            rule, read, chance = choice
            if (
                isinstance(rule, CountingRule)
                and length(shortest_circuit(rule, _BNET)) > _LONGEST_EXPANSION
            ):
                counting.append(net.nodes[node])
                text = rule.text([draft.names[position] for position in read])
            else:
                text = draft.formula(node, choice, _BNET)
            draft.add(f"{draft.names[node]}, {text}" + f", {chance!r}" * random)
    if not counting:
        return draft.finish()
    return draft.finish(
        f"the rules of {listed(counting)} keep BoolNet's counting operators, since they "
        "are too long without them; other readers of .bnet may not know these"
    )


def read_equations(document: Document) -> AnyNetwork:
    """BooleanNet's ``A* = B and not C``, and rules as papers print them: ``A ← B ∧ ¬C``.

    Where rules are marked, as ``A* =``, ``A' =`` or ``A(t+1) =``, a plain ``A = True`` is an
    initial value. Every analysis chooses its own starting states, so those are not kept.
    """
    heads = list(shared.rule_heads(document, HEADS["equations"], "A = B AND NOT C"))
    marked = {unquote(head["target"]) for head in heads if head["star"] or head["time"]}
    statements = []
    initial: dict[str, None] = {}
    for head in heads:
        if marked and not (head["star"] or head["time"]):
            initial |= dict.fromkeys(_initialised(document, head, marked))
        else:
            now = -1 if head["time"] and not head["next"] else 0
            statement = statement_of(document, head, ",")
            statements.append(statement._replace(offset=head.start("target"), now=now))
    if ranked := next((head for head in heads if head["rank"]), None):
        document.note("ranks are ignored: the analysis sets the update scheme", ranked.start())
    if free := [name for name in initial if name not in marked]:
        document.note(
            f"initial values are ignored, so these nodes without a rule are free inputs: "
            f"{listed(free)}; pin them with fix (--fix)"
        )
    return shared.build_network(document, statements, initial)


def _initialised(document: Document, head: re.Match[str], marked: set[str]) -> list[str]:
    """The names that a line such as ``A = B = False`` gives an initial value."""
    names = [target_name(document, head)]
    start = head.end()
    end = start + len(document.text[start : head.endpos].rstrip(", \t"))
    while also := _ALSO.match(document.text, start, end):
        names.append(unquote(also[1]))
        start = also.end()
    if not _INITIAL.fullmatch(document.text, start, end):
        Expression(document, marked, start, end).parse()  # A slip in the text is the better cause.
        raise document.error(
            head.start(),
            f"this line is neither an initial value (True, False or Random) nor marked as a rule "
            f"like the others; for a rule write '{head['target']}* = ...'",
        )
    return names


def write_booleannet(net: Network) -> Written:
    """BooleanNet's rules."""
    draft = Draft(net, fits(r"[A-Za-z_][-+A-Za-z0-9_]*+"))
    draft.add_pins("#")
    for node, (choice,) in enumerate(draft.choices):
        draft.add(f"{draft.names[node]}* = {draft.formula(node, choice, _BOOLEANNET)}")
    return draft.finish()


def read_aeon(document: Document) -> AnyNetwork:
    """AEON's format: regulations such as ``A -> B``, and rules such as ``$B: A & !C``.

    The rules decide, and the arrows' signs do not. AEON lets a file leave rules or parts of them
    open, and then studies all networks that fit. Such a file is refused.
    """
    statements = []
    variables: dict[str, None] = {}
    regulated: dict[str, int] = {}
    for start, end in shared.spans(document, HEADS["aeon"]):
        text = document.text
        if head := _AEON_RULE.match(text, start, end):
            statements.append(statement_of(document, head))
        elif (arrow := _REGULATION.fullmatch(text, start, end)) and _NAME.fullmatch(arrow[1]):
            target = target_name(document, arrow)
            variables.update({unquote(arrow[1]): None, target: None})
            regulated.setdefault(target, start)
        else:
            raise not_a_rule(document, start, end, "$B: A & !C")
    targets = {statement.target for statement in statements}
    if open_ := [name for name in regulated if name not in targets]:
        hint = "; if the arrows are BoolSim's rules, give format='boolsim' (--format)"
        raise document.error(
            regulated[open_[0]],
            f"there are regulators but no rule for {listed(open_)}, so the file describes many "
            f"networks, not one{'' if targets else hint}",
        )
    net = shared.build_network(document, statements, variables, declarations=True)
    # Where regulations declare the variables, AEON takes any other name for an unknown constant.
    if variables and (unknown := set(net.nodes) - targets - variables.keys()):
        tokens = (m for s in statements for m in TOKEN.finditer(document.text, s.start, s.end))
        use = next(match for match in tokens if unquote(match[0]) in unknown)
        raise document.error(
            use.start(),
            f"{shown(use[0])} is in no regulation, so it is a parameter (uninterpreted function) "
            "and the file describes many networks; to make it an input, add its regulation",
        )
    return net


def write_aeon(net: Network) -> Written:
    """The regulations with their signs, and the rules.

    AEON checks what an arrow claims. A closing "?" withdraws the claim that the regulator has an
    effect, where it has none or the rule is too wide to be sure at once.
    """
    draft = Draft(net, fits(r"[0-9]*+[A-Za-z_][A-Za-z0-9_]*+"))
    draft.add_pins("#")
    for node, (choice,) in enumerate(draft.choices):
        for source, sign in zip(choice.regulators, signs(choice.rule), strict=True):
            doubt = "" if sign != "none" and choice.rule.has_cheap_table else "?"
            draft.add(f"{draft.names[source]} {_ARROWS.get(sign, '-?')}{doubt} {draft.names[node]}")
        draft.add(f"${draft.names[node]}: {draft.formula(node, choice, _AEON)}")
    return draft.finish()


def read_biolqm(document: Document) -> AnyNetwork:
    """bioLQM's Boolean functions: ``A: B & !C``."""
    statements = []
    for head in shared.rule_heads(document, HEADS["biolqm"], "A: B & !C"):
        if not _NAME.fullmatch(head["target"]):
            raise not_a_rule(document, head.pos, head.endpos, "A: B & !C")
        statements.append(statement_of(document, head))
    return shared.build_network(document, statements)


def read_boolsim(document: Document) -> Network:
    """BoolSim's interactions: ``A & ^B -> C`` activates C, and ``D -| C`` inhibits it.

    A node is on if one of its activations holds, or it has none, and no inhibition holds.
    """
    shared.blank_comments(document)
    lines: dict[str, list[re.Match[str]]] = {}
    for clause in shared.CLAUSE.finditer(document.text):
        start, end = clause.start(), clause.start() + len(clause[0].rstrip())
        if not (line := _INTERACTION.fullmatch(document.text, start, end)):
            raise not_a_rule(document, start, end, "A & ^B -> C")
        lines.setdefault(target_name(document, line), []).append(line)
    if not lines:
        raise ParseError("found no rules", document.source)
    document.text = re.sub(r"(`[^`\n]*+`)|\^", lambda match: match[1] or "!", document.text)
    reader = RuleReader(document, lines)
    rules = {}
    for target, group in lines.items():
        builder = RuleBuilder()
        conditions: dict[str, list[int]] = {">": [], "|": []}
        for line in group:
            condition = reader.read(line.start(), line.start("sign") - 1)
            conditions[line["sign"]].append(builder.include(*condition))
        on, off = builder.any_of(conditions[">"] or [TRUE]), builder.any_of(conditions["|"])
        rules[target] = builder.rule(builder.and_(on, off ^ 1))
    reader.review()
    return assemble(rules)
