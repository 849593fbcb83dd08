"""Whether a regulator activates or inhibits, for the formats that declare it."""

from markovbn.network.circuit import XOR
from markovbn.network.rule import Rule
from markovbn.network.tables import cofactors

ACTIVATES, INHIBITS = 1, 2
SIGN_NAMES = ("unknown", "positive", "negative", "dual")


def signs(rule: Rule) -> list[int]:
    """For each argument, the sum of the ways it acts: ACTIVATES, INHIBITS, both or neither.

    This is exact if the rule has a cheap table. Otherwise it is read off the circuit, and an
    argument may act in fewer ways than it gives.
    """
    if rule.has_cheap_table:
        halves = (cofactors(rule.table, rule.arity, i) for i in range(rule.arity))
        return [ACTIVATES * bool(on & ~off) + INHIBITS * bool(off & ~on) for off, on in halves]
    circuit = rule.circuit
    ways = [0] * (1 + circuit.arity + len(circuit.gates))
    ways[circuit.output >> 1] = INHIBITS if circuit.output & 1 else ACTIVATES
    for signal in range(len(ways) - 1, circuit.arity, -1):
        operation, *literals = circuit.gates[signal - circuit.arity - 1]
        way = ACTIVATES + INHIBITS if operation == XOR else ways[signal]
        for literal in literals:
            ways[literal >> 1] |= (0, INHIBITS, ACTIVATES, way)[way] if literal & 1 else way
    return ways[1 : circuit.arity + 1]
