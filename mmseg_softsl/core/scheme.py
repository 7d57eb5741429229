"""What the three implementations of the sweep agree on. docs/solver.md derives the update."""

from __future__ import annotations

from typing import NamedTuple

# Each Potts relaxation is 1 − x or −ln x of one of three similarities x.
DOT, QUADRATIC, COSINE = range(3)
POTTS_FORMS = {
    'bl': (DOT, False),
    'q': (QUADRATIC, False),
    'nq': (COSINE, False),
    'cce': (DOT, True),
    'lq': (QUADRATIC, True),
    'cd': (COSINE, True),
}
CE, RCE, CCE, Q = range(4)
COUPLING_CODES = {'ce': CE, 'rce': RCE, 'cce': CCE, 'q': Q}

FLOOR = 1e-8  # the least entry of a pseudo-label: logarithms stay finite and classes can return
LEAST_LOG = -40.0  # the least ln σ: products of σ stay clear of denormals
TINY = 1e-18  # keeps a divisor from zero
SLACK = 5e-7  # float32 rounding of a pixel's energy, for each unit of weight on it
PROJECTION_STEPS = 2
OVER_RELAXATION = 1.9
MOST_VALUES = 2**30  # in an image's logits, for the Triton kernels, whose offsets have 32 bits


class Form(NamedTuple):
    """A built-in pair of terms, as flags that a kernel can branch on."""

    similarity: int
    logarithmic: bool
    coupling: int

    @classmethod
    def of(cls, coupling: str, potts: str) -> Form:
        return cls(*POTTS_FORMS[potts], COUPLING_CODES[coupling])


def covers(coupling: str, potts: str) -> bool:
    return coupling in COUPLING_CODES and potts in POTTS_FORMS


def default_sweeps(form: Form) -> int:
    """Enough to beat the energy of the paper's solver. Most choices of terms need more sweeps."""
    return 10 if form.coupling == CCE and form.similarity != DOT else 30


def step_lengths(sweeps: int) -> list[float]:
    """The step length of each sweep: plain first, then long, and back to plain to settle."""
    settling = max(sweeps // 3, 1)
    extra = [min((sweeps - 1 - sweep) / settling, 1) for sweep in range(1, sweeps)]
    return [1.0] + [1 + (OVER_RELAXATION - 1) * share for share in extra]
