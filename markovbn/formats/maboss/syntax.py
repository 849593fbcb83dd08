"""MaBoSS's tokens, and its expressions in postfix order. Nothing here recurses."""

import re
from typing import NamedTuple

from markovbn.errors import ParseError
from markovbn.network.expression.tokens import MAX_DEPTH, Document, shown

_TOKEN = re.compile(
    r"(?:\s++|(?://|#)[^\n]*+|/\*.*?\*/)*+"
    r"(?:(?P<number>(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]++)?(?!\w)"
    r"|(?i:0x(?:[0-9a-f]++\.?[0-9a-f]*+|\.[0-9a-f]++)p[-+]?[0-9]++)(?!\w))|(?P<name>\w++)"
    r"|(?P<parameter>\$\w++)|(?P<local>@\s*+\w++)|(?P<string>\"(?:[^\"\\]|\\.)*+\")"
    r"|(?P<sign>&&|\|\||[<>=!]=|/\*|.)|(?P<end>\Z))",
    re.DOTALL,
)
_SPELLINGS = {"not": "!", "and": "&", "or": "|", "xor": "^", "&&": "&", "||": "|"}
# From the loosest to the tightest. "?" waits for its ":", and ":" for the last operand.
# "0-" is the sign of a negative number.
_LEVELS = ("? :", "^", "|", "&", "== !=", "< > <= >=", "+ -", "* /", "! 0-")
_BINDING = {sign: level for level, signs in enumerate(_LEVELS, 1) for sign in signs.split()}
_BINARY = _BINDING.keys() - {"?", ":", "!", "0-"}


class Token(NamedTuple):
    """A word or a sign and where it stands. An operator has the number of its operands."""

    kind: str
    text: str
    offset: int
    operands: int = 0


class Scanner:
    """Reads one document, a token at a time."""

    def __init__(self, document: Document) -> None:
        self.document = document
        self._matches = _TOKEN.finditer(document.text)
        self.token = Token("", "", 0)
        self.take()

    def take(self) -> Token:
        """The current token, which is then passed."""
        token = self.token
        if match := next(self._matches, None):
            kind = str(match.lastgroup)
            text = match[kind]
            if text == "/*":
                raise self.document.error(match.start(kind), "this comment is never closed")
            if sign := _SPELLINGS.get(text.lower()):
                self.token = Token("sign", sign, match.start(kind))
            else:
                self.token = Token(kind, text, match.start(kind))
        return token

    def accept(self, sign: str) -> bool:
        """Pass `sign` if it is next."""
        return self.token.text == sign and bool(self.take())

    def expect(self, sign: str) -> None:
        if not self.accept(sign):
            raise self.unexpected(repr(sign))

    def name(self, what: str) -> Token:
        if self.token.kind != "name":
            raise self.unexpected(what)
        return self.take()

    def unexpected(self, wanted: str) -> ParseError:
        found = "the end of the file" if self.token.kind == "end" else shown(self.token.text)
        return self.document.error(self.token.offset, f"expected {wanted}, not {found}")

    def expression(self) -> list[Token]:
        """The longest expression from here, with each operator after its operands."""
        output: list[Token] = []
        waiting: list[Token] = []

        def settle(least: int) -> str:
            """Put out the operators that bind so tightly; say what then waits."""
            while waiting and waiting[-1].text != "?" and _binding(waiting[-1]) >= least:
                output.append(waiting.pop())
            return "" if not waiting else "call" if waiting[-1].kind == "call" else waiting[-1].text

        while True:
            self._operand(output, waiting)
            while self.token.text == ")" and settle(1) in ("(", "call"):
                self.take()
                if (opening := waiting.pop()).kind == "call":
                    output.append(opening)
            sign = self.token.text
            if sign in _BINARY or sign == "?":
                settle(_BINDING[sign] + (sign == "?"))
                waiting.append(self.take()._replace(operands=2))
            elif (open_ := settle(1)) == "?" and sign == ":":
                waiting[-1] = self.take()._replace(operands=3)
            elif open_ == "call" and self.accept(","):
                waiting[-1] = waiting[-1]._replace(operands=waiting[-1].operands + 1)
            elif open_:
                raise self.unexpected("':'" if open_ == "?" else "an operator or ')'")
            else:
                return output

    def _operand(self, output: list[Token], waiting: list[Token]) -> None:
        """Read signs and openings, up to one name or number."""
        while True:
            if len(waiting) > MAX_DEPTH:
                reason = f"this expression is nested more than {MAX_DEPTH:,} deep"
                raise self.document.error(self.token.offset, reason)
            if self.token.text in ("(", "!", "-"):
                token = self.take()
                waiting.append(token._replace(text=token.text.replace("-", "0-"), operands=1))
            elif not self.accept("+"):
                if self.token.kind not in ("number", "name", "parameter", "local"):
                    raise self.unexpected("a name or a number")
                token = self.take()
                if token.kind != "name" or not self.accept("("):
                    output.append(token)
                    return
                waiting.append(token._replace(kind="call", operands=1))


def _binding(token: Token) -> int:
    return _BINDING.get(token.text, 0) if token.kind == "sign" else 0
