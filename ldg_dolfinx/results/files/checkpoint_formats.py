"""The formats of a checkpoint's header, and how each earlier one is brought up to date."""

from typing import Any

import numpy as np

type Header = dict[str, Any]

FORMAT = 5
"""The format that this release writes."""


def upgraded(header: Header) -> Header:
    """The header with all that `FORMAT` has. Its entry "format" still says how it was written."""
    upgrades = (_from_format_1, _from_format_2, _from_format_3, _from_format_4)
    for upgrade in upgrades[int(header["format"]) - 1 :]:
        header = upgrade(header)
    return header


def _from_format_1(header: Header) -> Header:
    """Add the sizes of the species, which are fixed in format 1.

    Its states also lack `room`. That is read as zero, and the next step finds it.
    """
    sizes = header["density_scale"]
    return header | {"touches_edge": header["edge"][0], "sizes": [sizes, 0.0, sizes]}


def _from_format_2(header: Header) -> Header:
    """Add what format 2 lacks. It has no switches of the data, and only the fields' memory."""
    return header | {
        "origin": 0.0,
        "diffusion_times": np.inf,
        "observers": {"fields": header["output_times"]},
        "warnings": [],
    }


def _from_format_3(header: Header) -> Header:
    """Add what format 3 lacks: the choice of scheme, the digests, and a part of the history."""
    space = {"scheme": "auto"} | header["identity"]["space"]
    return header | {
        "digests": {},
        "charges": 0.0,
        "failure_times": [],
        "since_output": 0,
        "warned": False,
        "hindrance": "",
        "identity": header["identity"] | {"space": space},
    }


def _from_format_4(header: Header) -> Header:
    """Replace the list of the output times by their number."""
    observers = header.get("observers", {})  # The state of a branch has none.
    return header | {"observers": observers | {"fields": len(observers.get("fields", []))}}
