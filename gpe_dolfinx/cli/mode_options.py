"""The options of `gpe modes` alone, for arguments.py: each one's placeholder, and its help."""

OF_MODES: dict[str, tuple[str | None, str]] = {
    "tol": ("T", "the frequencies' error wanted, relative to the highest; 1e-6 by default"),
    "count": ("N", "how many modes: 8 by default, and 100 at most"),
    "wavevector": ("QX,QY", "in a periodic cell: the modes' Bloch vector, or a line as in 0,0:1,0"),
    "points": ("N", "how many wave vectors along that line: 9 by default"),
}
