"""The one parser of rule text: operator precedence on explicit stacks, in linear time.

Text is never run as code. It is cut into tokens, and these are read once from left to right, by
the shunting-yard method: operands wait on one stack and operators on another, and an operator is
applied as soon as the next one binds no more tightly. Applying it adds a gate to a circuit. Nothing
recurses, because published rules nest their parentheses over 10,000 deep.

The language is described in docs/formats.md.
"""

import itertools
import re
from collections.abc import Container
from typing import NamedTuple

from markovbn.errors import ParseError
from markovbn.network import tokens as words
from markovbn.network.rule import CountingRule, NamedRule, RuleBuilder
from markovbn.network.tokens import AND, IFF, IMPLIES, OR, XOR, Document, shown

# A counted operand costs up to 13 gates, so these have limits of their own. Round numbers.
_MAX_COUNTING_DEPTH, _MAX_COUNTED = 1_000, 50_000
# On the stack of operators, this stands under those of each pair of brackets, and binds least.
_BOTTOM = 0
# The token after the last.
_END = " "
_TIME = re.compile(r"[(\[]t(?:([-+])([0-9]{1,9}))?[)\]]|\[(-[0-9]{1,9})\]")
_TEMPORAL = "temporal networks are not supported: a rule may read only the previous state"
# How BoolNet spells the operators and the other signs.
_OPERATORS = {IFF: " <=> ", IMPLIES: " => ", OR: " | ", AND: " & ", XOR: " ^ "}
_SIGNS = {",": ", ", **dict.fromkeys(words.NEGATIONS, "!")}
_SIGNS |= dict.fromkeys("([{", "(") | dict.fromkeys(")]}", ")")
_HINTS = {
    "=": "; comparisons are not supported, and each rule needs its own line",
    "<": "; comparisons and multi-valued rules are not supported",
    ">": "; comparisons and multi-valued rules are not supported",
    "-": "; write negation as ! or NOT",
    "'": "; write negation as ! or NOT",
    '"': "; put an unusual name between backticks, as in `Cyclin D`",
    "`": "; this backtick is never closed",
}


class _Group(NamedTuple):
    """An open bracket: its token's index, what stands before it, and its first operand's place."""

    at: int
    negated: int
    function: str
    first_value: int


class Expression:
    """The parser of the one rule in ``document.text[start:end]``.

    Its steps take the index `at` of a token, and those that pass tokens give the next index.

    Parameters
    ----------
    declared : container of str
        The names known to be nodes. They win over keywords, as a gene called Not or XOR must.
    now : int
        A name may carry its time, as in ``B(t)``, which must be t + `now`.

    Attributes
    ----------
    literals : dict
        The literal of each name met, by its token: a name between backticks keeps them.
    doubtful : set of str
        The notations met that an author may mean otherwise: "+", "*", or "^" beside AND.
    """

    def __init__(
        self, document: Document, declared: Container[str], start: int, end: int, now: int = 0
    ) -> None:
        if end - start > words.MAX_RULE:
            raise document.error(start, words.TOO_LONG)
        self.document, self.declared = document, declared
        self.start, self.end, self.now = start, end, now
        self.tokens: list[str] = [*words.TOKEN.findall(document.text, start, end), _END]
        self.builder = RuleBuilder()
        self.values: list[int] = []
        self.operators = [_BOTTOM]
        self.groups: list[_Group] = []
        self.literals: dict[str, int] = {}
        self.doubtful: set[str] = set()
        # By its index, BoolNet's spelling of each token whose meaning hangs on its place.
        self.spellings: dict[int, str] = {}
        self.counts = False
        self.counting_depth = 0

    def parse(self) -> NamedRule:
        """The rule, and the names that it reads in order of first use."""
        tokens, groups = self.tokens, self.groups
        at = self.operand(0)
        while (token := tokens[at]) != _END:
            if groups and token == words.BRACKETS[tokens[groups[-1].at]]:
                self.close()
                at += 1
            elif token == "," and groups and groups[-1].function:
                at = self.next_argument(at)
            else:
                self.operator(at)
                at = self.operand(at + 1)
        if groups:
            raise self.error(groups[-1].at, f"this {tokens[groups[-1].at]!r} is never closed")
        self.reduce(_BOTTOM + 1)
        rule, names = self.builder.rule(self.values[0])
        if self.counts:
            rule = CountingRule(rule.circuit, self.template(names))
        return rule, names

    def operator(self, at: int) -> None:
        """Let a binary operator wait for its right operand. Only ``=>`` groups from the right."""
        token, waiting = self.tokens[at], self.operators[-1]
        operator = words.BINARY.get(token) or words.BINARY.get(token.lower())
        if operator is None:
            raise self.misplaced(at)
        if token in "+*∗·⋅∙×":
            self.doubtful.add("+" if operator == OR else "*")
        # AND and XOR are the two tightest.
        if operator >= AND and waiting >= AND and operator != waiting:
            self.doubtful.add("^")
        if waiting >= operator:
            self.reduce(operator + (operator == IMPLIES))
        self.operators.append(operator)
        self.spellings[at] = _OPERATORS[operator]

    def reduce(self, least: int) -> None:
        """Apply the waiting operators that bind at least as tightly as `least`."""
        operators, values, builder = self.operators, self.values, self.builder
        while operators[-1] >= least:
            operator, right, left = operators.pop(), values.pop(), values[-1]
            if operator == AND:
                values[-1] = builder.and_(left, right)
            elif operator in (OR, IMPLIES):
                values[-1] = builder.and_(left ^ (operator == OR), right ^ 1) ^ 1
            else:
                values[-1] = builder.xor(left, right) ^ (operator == IFF)

    def operand(self, at: int) -> int:
        """Read negations, opening brackets and functions' names, up to one name or constant.

        A name that this rule has used before skips the tests of what else a word may be.
        """
        tokens = self.tokens
        negated = 0
        while True:
            token = tokens[at]
            function = ""
            if token not in words.BRACKETS:
                if token in words.NEGATIONS:
                    negated ^= 1
                    at += 1
                    continue
                literal = self.literals.get(token)
                if literal is not None and tokens[at + 1] not in "([":
                    self.values.append(literal ^ negated)
                    return at + 1
                if not words.is_name(token):
                    raise self.no_operand(at)
                function = token.lower()
                if function == "not" and self.negates(at):
                    self.spellings[at] = "!"
                    negated ^= 1
                    at += 1
                    continue
                if function not in words.FUNCTIONS or tokens[at + 1] != "(" or self.time(at + 1):
                    self.values.append(self.word(at) ^ negated)
                    return self.after_word(at)
                self.spellings[at] = function = function.replace("majority", "maj")
                if function in words.COUNTING:
                    self.start_counting(at)
                at += 1
            if len(self.groups) == words.MAX_DEPTH:
                raise self.error(at, words.TOO_DEEP)
            self.groups.append(_Group(at, negated, function, len(self.values)))
            self.operators.append(_BOTTOM)
            negated = 0
            at += 1

    def start_counting(self, at: int) -> None:
        """Note that ``maj`` or a sum opens here, if the rule stays within the limits on those."""
        self.counting_depth += 1
        if self.counting_depth > _MAX_COUNTING_DEPTH:
            raise self.error(at, f"maj and sums are nested more than {_MAX_COUNTING_DEPTH:,} deep")
        if not self.counts and self.tokens.count(",") >= _MAX_COUNTED:
            limit = f"the limit of {_MAX_COUNTED:,} operands"
            raise self.error(at, f"this rule's maj and sums, nested or not, pass {limit}")
        self.counts = True

    def negates(self, at: int) -> bool:
        """Whether this ``not`` is the operator, and not a node of that name."""
        if self.tokens[at] not in self.declared:
            return True
        after = self.tokens[at + 1]
        if after == "(":
            return not self.time(at + 1)
        return after in words.NEGATIONS or (
            words.is_name(after) and after.lower() not in words.BINARY
        )

    def word(self, at: int) -> int:
        """The literal of a name or a constant."""
        token = self.tokens[at]
        lower = token.lower()
        if token not in self.declared or token in ("0", "1"):
            if lower in words.CONSTANTS:
                self.spellings[at] = str(words.CONSTANTS[lower])
                return words.CONSTANTS[lower]
            if lower == "random":
                raise self.error(at, "Random is not supported in a rule; use rule probabilities")
            if lower in words.KEYWORDS:
                raise self.no_operand(at)
            if words.NUMBER.fullmatch(token) and "." in token:
                raise self.error(at, f"{shown(token)} is not 0, 1 or a name")
            if words.NUMBER.fullmatch(token) or words.LEVEL.fullmatch(token):
                raise self.error(at, words.multi_valued(f"a rule reads {shown(token)}"))
        literal = self.builder.argument(words.unquote(token))
        if lower != "not":
            self.literals[token] = literal
        return literal

    def time(self, at: int) -> tuple[int, int] | None:
        """For ``(t)``, ``[t-1]`` or ``[-2]`` at this index: the delay, and the next index."""
        for end in range(at + 3, at + 6):
            if match := _TIME.fullmatch("".join(self.tokens[at:end]).replace("−", "-")):
                sign, steps, lag = match.groups()
                if lag:
                    return int(lag) + 1, end
                if "t" not in self.declared:
                    return (int(sign + steps) if steps else 0) - self.now, end
        return None

    def after_word(self, at: int) -> int:
        """The index after a name and the time that it may carry."""
        token, after = self.tokens[at : at + 2]
        if after not in "([":
            return at + 1
        time = self.time(at + 1)
        if time and time[0] == 0:
            self.spellings.update(dict.fromkeys(range(at + 1, time[1]), ""))
            return time[1]
        if time or token.lower() in words.TEMPORAL:
            raise self.error(at, _TEMPORAL)
        if after == "[":
            inside = self.tokens[at + 2]
            if token.lower() in words.FUNCTIONS or inside == "-" or words.NUMBER.fullmatch(inside):
                raise self.error(at, _TEMPORAL)
            raise self.misplaced(at + 1)
        raise self.error(
            at,
            f"{shown(token)} is followed by '(': either an operator is missing, or it is an "
            "unknown (uninterpreted) function, which describes many networks",
        )

    def next_argument(self, at: int) -> int:
        """Read what follows a function's comma: an operand, or the count that ends a sum."""
        count = self.tokens[at + 1]
        is_number = count.isascii() and count.isdigit()
        if is_number and self.tokens[at + 2] == ")" and self.groups[-1].function.startswith("sum"):
            self.spellings[at + 1] = count
            # Eighteen digits are more than any number of operands.
            self.close(int(count.lstrip("0")[:18] or "0"))
            return at + 3
        self.reduce(_BOTTOM + 1)
        return self.operand(at + 1)

    def close(self, count: int | None = None) -> None:
        """Replace the operands within the innermost brackets with their one value."""
        if self.operators[-1] != _BOTTOM:
            self.reduce(_BOTTOM + 1)
        self.operators.pop()
        at, negated, function, first = self.groups.pop()
        if function:
            if function.startswith("sum") and count is None:
                reason = f"{function} needs a whole number last, as in {function}(A, B, 1)"
                raise self.error(at - 1, reason)
            self.counting_depth -= function in words.COUNTING
            self.values[first:] = [self.function(function, self.values[first:], count)]
        self.values[-1] ^= negated

    def function(self, name: str, arguments: list[int], count: int | None) -> int:
        """The literal of one of BoolNet's operators. ``maj`` is ``sumgt`` with half the count."""
        builder = self.builder
        if name in ("all", "any"):
            return builder.all_of(arguments) if name == "all" else builder.any_of(arguments)
        count = len(arguments) // 2 if count is None else count
        if name == "sumlt":
            return builder.at_least(count, arguments) ^ 1
        more = builder.at_least(count + 1, arguments)
        if name == "sumis":
            return builder.and_(builder.at_least(count, arguments), more ^ 1)
        return more

    def template(self, names: tuple[str, ...]) -> tuple[str | int, ...]:
        """The tokens in BoolNet's spelling, with each name as its position among `names`."""
        positions = {name: position for position, name in enumerate(names)}
        pieces = []
        for at, token in enumerate(self.tokens[:-1]):
            spelling = self.spellings.get(at, _SIGNS.get(token))
            pieces.append(positions[words.unquote(token)] if spelling is None else spelling)
        return tuple(pieces)

    def no_operand(self, at: int) -> ParseError:
        """The error for a token that stands where an operand is due."""
        token = self.tokens[at]
        if token != _END:
            return self.error(at, f"expected a name, not {shown(token)}{_HINTS.get(token, '')}")
        if at == 0:
            return self.document.error(self.start, "the rule is empty")
        return self.error(at - 1, f"the rule ends after {shown(self.tokens[at - 1])}")

    def misplaced(self, at: int) -> ParseError:
        """The error for a token that stands where an operator is due."""
        token = self.tokens[at]
        if token in ")]}":
            return self.error(at, f"this {token!r} closes nothing")
        if words.is_name(token) or token in "({" or token in words.NEGATIONS:
            pair = f"{shown(self.tokens[at - 1])} and {shown(token)}"
            return self.error(at, f"an operator is missing between {pair}")
        return self.error(at, f"unexpected {shown(token)}{_HINTS.get(token, '')}")

    def error(self, at: int, reason: str) -> ParseError:
        """The error at a token. Tokens keep no offsets, so the text is scanned again to find it."""
        matches = words.TOKEN.finditer(self.document.text, self.start, self.end)
        return self.document.error(next(itertools.islice(matches, at, None)).start(), reason)
