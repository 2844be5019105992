"""Independent effects with heavy tails."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from saeglm.core.priors import Parameter
from saeglm.core.terms.base import Term
from saeglm.core.terms.blocks import Block, Loading, Power
from saeglm.core.terms.nested import Tree
from saeglm.core.terms.structured import Structure


@dataclass(frozen=True, eq=False)
class Student(Structure):
    """A scale, which is reported as the sd, times Student's t. `df` is estimated unless given.

    Its block is normal: that of the effects given how much the t does `stretch` each one's sd.
    """

    df: float | None = None
    stretch: np.ndarray | float = 1.0
    has_independent_groups = True

    def label(self, name: str) -> str:
        return f"student({name}{f', df={self.df:g}' if self.df else ''})"

    def parameters(self, name: str) -> list[Parameter]:
        return [Parameter(name), Parameter(name, kind="df")][: 1 if self.df else 2]

    def blocks(self, tree: Tree) -> list[Block]:
        loading = Loading(0, (Power(0),), self.stretch)
        return [Block(int(tree.sizes[0]), [loading], weight=tree.reach[tree.level(0)])]

    def freedom(self, theta: np.ndarray) -> np.ndarray:
        """The degrees of freedom at each `theta`."""
        return np.full(theta.shape[:-1], self.df) if self.df else theta[..., 1]

    def given(self, effect: np.ndarray, theta: np.ndarray, rng: np.random.Generator) -> Student:
        """With a draw of `stretch`, given one of the effects and the parameters."""
        df = self.freedom(theta)
        squares = (df + (effect / theta[0]) ** 2) / rng.chisquare(df + 1, len(effect))
        return replace(self, stretch=np.sqrt(squares))


def student_of(term: Term) -> Student | None:
    """The term's structure, if that is a `Student`."""
    structure = getattr(term, "structure", None)
    return structure if isinstance(structure, Student) else None
