"""The protocol as the paper states it: loops, sets and inequalities, in exact arithmetic.

It shares nothing with the product, and knows nothing of the surplus function.
"""

from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import combinations, combinations_with_replacement
from math import e, log2, sqrt


def subsets(members):
    """The non-empty ones, largest first."""
    return [frozenset(c) for size in range(len(members), 0, -1) for c in combinations(sorted(members), size)]


def information_density(snr, noise, blocklength, share):
    """What a short packet of `share` · `blocklength` channel uses brings, per channel use of its own."""
    dispersion = (1 - (1 + snr) ** -2) * log2(e) ** 2
    return max(share * log2(1 + snr) - sqrt(share * dispersion / blocklength) * noise, 0) / share


@dataclass(frozen=True)
class Frame:
    information: list  # phase 1
    later: list  # each round's own
    told: list  # before each round, what the scheduler hears of the direct links
    rates: list
    alpha: Fraction
    max_rounds: int
    harq: str
    source_draws: list
    held: tuple = ()  # by each relay, then the destination
    sent: tuple = ()  # (node, coded set) for each round
    needs: list = None  # of each source at each receiver, which is its rate unless stated
    lengths: list = None  # of each round, which is α unless stated

    @classmethod
    def start(
        cls,
        information,
        rates,
        alpha,
        max_rounds,
        harq="joint",
        source_draws=(),
        told=None,
        needs=None,
        lengths=None,
    ):
        def exact(table):
            return [[Fraction(float(link)) for link in row] for row in table]

        is_frozen = not hasattr(information[0][0], "__len__")
        information, *later = (
            [exact(information)] * (max_rounds + 1) if is_frozen else map(exact, information)
        )
        told = [[row[-1] for row in table] for table in later] if told is None else exact(told)
        rates = [Fraction(rate) for rate in rates]
        needs = [[rate] * len(information[0]) for rate in rates] if needs is None else exact(needs)
        [lengths] = [[Fraction(alpha)] * max_rounds] if lengths is None else exact([lengths])
        held = tuple(
            frozenset(s for s in range(len(rates)) if needs[s][receiver] <= information[s][receiver])
            for receiver in range(len(information[0]))
        )
        return cls(
            information,
            later,
            told,
            rates,
            Fraction(alpha),
            max_rounds,
            harq,
            list(source_draws),
            held,
            (),
            needs,
            lengths,
        )

    @property
    def nodes(self):
        return range(len(self.information))

    @property
    def missing(self):
        return frozenset(range(len(self.rates))) - self.held[-1]

    @property
    def has_ended(self):
        return not self.missing or len(self.sent) == self.max_rounds

    def holds(self, node):
        return frozenset([node]) if node < len(self.rates) else self.held[node - len(self.rates)]

    def gathered(self, receiver, group, interference):
        """The right-hand side of the inequality for `group`."""
        if self.harq == "chase" and len(group) > 1:
            return sum(Fraction(self.gathered(receiver, {source}, interference)) for source in group)
        first = [self.information[source][receiver] for source in group]
        later = [
            (length, table[node][receiver])
            for length, table, (node, coded) in zip(self.lengths, self.later, self.sent, strict=False)
            if coded & group and not coded & interference
        ]
        if self.harq == "chase":
            heard = first + [bits for _, bits in later]
            return log2(1 + sum(2 ** float(bits) - 1 for bits in heard)) if later else sum(first)
        return sum(first) + sum(length * bits for length, bits in later)

    def decode(self, receiver):
        known = self.held[receiver]
        missing = frozenset(range(len(self.rates))) - known
        if self.harq != "joint":
            return known | {
                s for s in missing if self.needs[s][receiver] <= self.gathered(receiver, {s}, set())
            }
        for block in subsets(missing):
            if all(
                sum(self.needs[s][receiver] for s in group) <= self.gathered(receiver, group, missing - block)
                for group in subsets(block)
            ):
                return known | block
        return known

    def hear(self, node, coded, *, relays_listen=True):
        heard = replace(self, sent=(*self.sent, (node, coded)))
        last = len(self.held) - 1
        held = (heard.decode(b) if relays_listen or b == last else old for b, old in enumerate(self.held))
        return replace(heard, held=tuple(held))

    def options(self, node):
        """The coded sets that the node may send, all equally likely."""
        if self.harq == "joint":
            return [self.holds(node)]
        return [frozenset([source]) for source in sorted(self.holds(node) & self.missing)] or [frozenset()]

    def transmit(self, node):
        options = self.options(node)
        rank = 0 if self.harq == "joint" else int(self.source_draws[len(self.sent)] * len(options))
        return self.hear(node, options[rank])

    def expected(self, node, value):
        outcomes = [value(self.hear(node, coded, relays_listen=False)) for coded in self.options(node)]
        return sum(map(Fraction, outcomes)) / len(outcomes)

    def common_rate(self, missing):
        groups = subsets(missing)
        return min(
            Fraction(self.gathered(-1, group, set())) / sum(self.rates[s] for s in group) for group in groups
        )

    def best_plan_with(self, node):
        """(sources decoded, −rounds if that is all of them), with the relays learning nothing."""
        endings = []
        for others in range(self.max_rounds - len(self.sent)):
            for plan in combinations_with_replacement(self.nodes, others):
                after = self
                for sender in (node, *plan):
                    after = after.hear(sender, self.holds(sender), relays_listen=False)
                endings.append((len(after.held[-1]), 0 if after.missing else -len(after.sent)))
        return max(endings)

    def as_told(self):
        """The frame as the scheduler imagines it: every round to come brings what it was just told."""
        played = len(self.sent)
        imagined = [[None] * (len(self.held) - 1) + [link] for link in self.told[played]]
        return replace(self, later=self.later[:played] + [imagined] * (self.max_rounds - played))

    def score(self, strategy, node):
        direct = self.told[len(self.sent)][node]
        if strategy == "round-robin":
            return -((node - (self.sent[-1][0] + 1 if self.sent else 0)) % len(self.nodes))
        if strategy in ("strategy1", "strategy1-literal"):
            return self.expected(node, lambda after: len(after.held[-1]))
        if strategy == "reference1":
            return self.expected(node, lambda after: after.common_rate(self.missing))
        if strategy == "lookahead":
            return self.best_plan_with(node)
        return {"strategy2": direct, "strategy3": direct * len(self.holds(node))}[strategy]

    def play(self, strategy):
        """The frame after phase 1 and after each round."""
        if self.has_ended:
            return [self]
        allowed = [a for a in self.nodes if strategy == "strategy1-literal" or self.holds(a) & self.missing]
        node = max(
            allowed, key=lambda a: (self.as_told().score(strategy, a), self.told[len(self.sent)][a], -a)
        )
        return [self, *self.transmit(node).play(strategy)]

    def endings(self):
        if self.has_ended:
            return [self]
        return [ending for node in self.nodes for ending in self.transmit(node).endings()]

    def optimal_endings(self):
        def merit(ending):
            return len(ending.held[-1]), -len(ending.sent)

        endings = self.endings()
        best = max(map(merit, endings))
        return [ending for ending in endings if merit(ending) == best]
