"""A script that copies HDF5 datasets into an .npz file. See `child`."""

import json
import sys
from contextlib import ExitStack
from typing import Any

import h5py
import numpy as np


def find_dataset(file: Any, name: str) -> Any:
    """Follow `name` link by link, since HDF5 has three ways to point into other files."""
    found = file
    for part in filter(None, name.split("/")):
        link = found.get(part, getlink=True) if isinstance(found, h5py.Group) else None
        if link is None:
            sys.exit(f"{file.filename} has no dataset {name}")
        if not isinstance(link, h5py.HardLink):
            sys.exit(f"the dataset {name} is a link, and links are not followed")
        found = found[part]
    if not isinstance(found, h5py.Dataset) or found.dtype.kind not in "iuf":
        sys.exit(f"{name} is not an array of numbers")
    if found.is_virtual or found.external:
        sys.exit(f"the dataset {name} is a link to data in another file, which is not followed")
    return found


def main() -> None:
    request = json.load(sys.stdin)
    with ExitStack() as files:
        try:
            parts = [
                (
                    find_dataset(files.enter_context(h5py.File(path, "r", locking=False)), name),
                    tuple(slice(*each) for each in slices),
                )
                for path, name, slices in request["datasets"]
            ]
            size = sum(8 * np.broadcast_to(0, dataset.shape)[part].size for dataset, part in parts)
            if size > request["most_bytes"]:
                sys.exit(f"the arrays have {size / 2**30:.1f} GiB, too much for the memory")
            arrays = [dataset[part] for dataset, part in parts]
        except OSError as error:
            sys.exit(f"the HDF5 data is truncated, damaged or not HDF5 ({error})")
    np.savez(sys.argv[1], *arrays)


if __name__ == "__main__":
    main()
