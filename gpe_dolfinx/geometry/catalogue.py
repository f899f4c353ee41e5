"""The built-in domains, from the table that states them in a problem file or a record."""

from collections.abc import Mapping
from typing import Any

from ..runtime.errors import InputError, as_list
from .curved import annulus, ball, cylinder, disc
from .domains import Box, Domain, free_space

BUILT_IN = ("box", "polygon", "free", "disc", "annulus", "ball", "cylinder")
DETAILS = ("holes", "cells", "periodic", "neumann")  # the keys that may stand beside a shape
_OF_ONE_VALUE: dict[str, Any] = {"free": free_space, "disc": disc, "ball": ball}
_OF_A_PAIR: dict[str, Any] = {
    "annulus": (annulus, "inner, outer"),
    "cylinder": (cylinder, "radius, length"),
}


def built_in_domain(table: Mapping[str, Any]) -> Domain:
    kind = next(kind for kind in BUILT_IN if kind in table)
    if kind == "box":
        return Box(
            table[kind], table.get("cells"), table.get("periodic", ()), table.get("neumann", ())
        )
    for key in sorted({"periodic", "neumann"} & set(table)):
        raise InputError(
            f"{key} applies to a box; on the wall of any other domain the state is zero"
        )
    if kind == "polygon":
        from .polygons import Polygon

        return Polygon(table[kind], table.get("holes", ()), table.get("cells"))
    if "cells" in table:
        raise InputError("cells applies to a box or a polygon; other first meshes are our choice")
    if kind in _OF_ONE_VALUE:
        return _OF_ONE_VALUE[kind](table[kind])
    make, names = _OF_A_PAIR[kind]
    if len(pair := as_list(kind, table[kind], f", [{names}]")) != 2:
        raise InputError(f"{kind} takes two numbers, [{names}]")
    return make(*pair)
