"""Folders of format 2 knew the definitions of a script or notebook by their bytecode."""

import inspect
from collections.abc import Iterator, Sequence
from types import CodeType
from typing import Any

from mmlearn.runs.inputs import Code, Inputs, digest, is_plain


def old_inputs(recorded: Inputs, parts: Sequence[Any]) -> Inputs:
    """Those of a folder's recorded inputs that the bytecode of these parts still gives."""
    if not any(name.startswith(_Bytecode.label) for name in recorded):
        return {}
    # A CSI or scoring that states no name is given one now, and was not then.
    found = [*_Bytecode(parts).inputs.items(), *_Bytecode(parts, ignored="name").inputs.items()]
    # The commands digest each digest again.
    return {n: recorded[n] for n, one in found if recorded.get(n) in (one, digest([one]))}


class _Bytecode(Code):
    label = "the code of"

    def _function_parts(self, function: Any) -> Iterator[Any]:
        referred = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
        referred += inspect.getclosurevars(function).nonlocals.values()
        codes = [function.__code__]
        for code in codes:
            codes += [constant for constant in code.co_consts if isinstance(constant, CodeType)]
            yield code.co_code.hex(), code.co_names
            referred += [*code.co_consts, *map(function.__globals__.get, code.co_names)]
        for value in referred:
            if is_plain(value):
                yield value
            else:
                self.add(value, 1)
