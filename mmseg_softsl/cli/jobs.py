"""What `convert` and `scribble` share: writing a folder of label files, and saying how it went."""

from __future__ import annotations

import argparse
import sys
from dataclasses import fields
from functools import partial

from ..data.conversion import Conversion, Maker, convert_all
from ..utils.progress import progress
from .flags import flags_of
from .reporting import report_faults, report_notes


def write_all(args: argparse.Namespace, make: Maker, settings: object) -> int:
    given = {
        each.name: getattr(args, each.name) for each in fields(Conversion) if each.name in args
    }
    done = convert_all(
        Conversion(**given), make, settings, partial(progress, description='Writing')
    )
    outcomes = ', '.join(f'{count} {outcome}' for outcome, count in done.outcomes.items())
    print(f'{args.out}:', outcomes or 'nothing')
    report_notes(done.notes, sys.stderr, flags_of(args))
    return report_faults(done.faults, flags_of(args))
