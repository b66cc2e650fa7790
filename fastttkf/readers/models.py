"""Models from .npz and .mat files."""

import warnings
from collections.abc import Collection
from typing import Any

from fastttkf.checks import integer, positive
from fastttkf.errors import InputError, caution
from fastttkf.files import PathLike
from fastttkf.model import storage
from fastttkf.model.model import FORMAT_VERSION, Model
from fastttkf.model.operators import MatrixLike
from fastttkf.model.systems import StateSpace, caution_if_unsaid
from fastttkf.readers import archives
from fastttkf.readers.compressed import unpacked
from fastttkf.readers.continuous import discretised, looks_continuous, without_mass
from fastttkf.readers.entry import Entry
from fastttkf.tt import TT, TTMatrix

_MATRICES = ("A", "C", "Q", "R", "B", "D", "P0")
_KEYS = (*_MATRICES, "x0", "modes", "output_modes")


def model_entries(path: PathLike) -> dict[str, Entry]:
    """Return the arrays of a model file, by name."""
    found = archives.entries(unpacked(path))
    if found is None or archives.UNNAMED in found:
        raise InputError("is not a model; a model is an .npz or .mat file of named arrays")
    if "version" in found:
        version = integer("version", found.pop("version").read("version"))
        if version > FORMAT_VERSION:
            raise InputError(f"has format version {version}, which needs a newer fastttkf")
        start = found.get("P0")
        if start and not start.shape and start.word is None and start.read("P0") == 1:
            del found["P0"]  # The default, which `Model.save` once wrote out.
    return found


def plain(key: str) -> str:
    """Return a key without the differences that a slip of the pen makes."""
    return key.lower().replace("_", "").replace("-", "").strip()


def read_known(found: dict[str, Entry], keys: Collection[str]) -> tuple[dict[str, Any], list[str]]:
    """Return the arrays with known keys, and the other keys. A near miss is an error."""
    arrays = {}
    unused = []
    stems = {_stem(key) for key in found}
    for key, entry in found.items():
        part = storage.PART.fullmatch(key)
        stem, tail = (part[1], f"_{part[2].lower()}") if part else (key, "")
        meant = next((known for known in keys if plain(known) == plain(stem)), None)
        if meant is not None and key == meant + tail:
            arrays[key] = entry.read(key) if 0 not in entry.shape else None
        elif meant is not None and (meant == stem or meant not in stems):
            raise InputError(f"has the key {key!r}; rename it {meant + tail!r}, or remove it")
        else:
            unused.append(key)
    # MATLAB writes [] for "none".
    return {key: value for key, value in arrays.items() if value is not None}, unused


def note_unused(path: PathLike, unused: list[str]) -> None:
    """Warn of keys that were left unread, one of which may be a misspelling."""
    if unused:
        warnings.warn(f"{path}: these keys were not used: {', '.join(unused)}", stacklevel=3)


def general_model(
    found: dict[str, Entry], Q: MatrixLike | None, R: MatrixLike | None, dt: float | None
) -> tuple[Model, list[str]]:
    """Return the model in a file, with Q and R replaced where they are given."""
    replaced = {name: value for name, value in (("Q", Q), ("R", R)) if value is not None}
    kept = {key: entry for key, entry in found.items() if key.split("_")[0] not in replaced}
    # A named start depends on A and Q, so it waits until those are final.
    named = kept.pop("P0").word if "P0" in kept and kept["P0"].word is not None else None
    arrays, unused = read_known(kept, [key for key in _KEYS if key not in replaced])
    mass, unused = _mass(found, unused)
    given = {
        name: storage.decode(name, arrays, TT if name == "x0" else TTMatrix) for name in _KEYS
    } | replaced
    if absent := [name for name in "AC" if given[name] is None]:
        raise InputError(
            f"has no {' and no '.join(absent)}; a model needs A, C, Q and R, "
            "or valid, pitch, r0, L0 and noise_std for adaptive optics"
        )
    noises = [name for name in "QR" if given[name] is None]
    lacking = " and ".join(f"has no {name} (give one with --{name})" for name in noises)
    try:
        model = Model(**(given | dict.fromkeys(noises, 0.0)))
    except InputError as error:
        raise InputError(f"{error}; the file also {lacking}" if noises else str(error)) from None
    if noises:
        raise InputError(lacking)
    if mass is not None:
        given |= without_mass(model, mass)
        model = Model(**given)
    if dt is not None:
        given |= discretised(model, positive("dt", dt))
        model = Model(**given)
    elif looks_continuous(model):
        caution(
            "A looks like that of a model in continuous time, but is used as one step; "
            "if it is, give the time step with --dt, or dt= in Python"
        )
    return model if named is None else Model(**(given | {"P0": named})), unused


def _stem(key: str) -> str:
    """Return the name of the matrix that a key belongs to: A for both A and A_core0."""
    part = storage.PART.fullmatch(key)
    return part[1] if part else key


def _mass(found: dict[str, Entry], unused: list[str]) -> tuple[MatrixLike | None, list[str]]:
    """Return the mass matrix E if there is one, and the keys that are then still unused."""
    own = [key for key in unused if _stem(key) == "E"]
    shape = found["E"].shape if "E" in own else ()
    if "E" in own and (not found["E"].numeric or (len(set(shape) - {1}) > 1 and 0 not in shape)):
        return None, unused  # Such as the matrix by which a disturbance enters.
    arrays = read_known({key: found[key] for key in own}, ["E"])[0]
    return storage.decode("E", arrays), [key for key in unused if key not in own]


def system_model(
    system: StateSpace, Q: MatrixLike | None, R: MatrixLike | None, dt: float | None
) -> Model:
    """Return the model of a system, which dt discretises if it is in continuous time."""
    if system.continuous not in (None, dt is not None):
        raise InputError(
            "the system is in continuous time; give the time step dt"
            if system.continuous
            else "the system is in discrete time already; leave dt out"
        )
    if dt is None:
        caution_if_unsaid(system)
    given: dict[str, Any] = system.matrices | {"Q": Q, "R": R}
    model = Model(**given)
    return model if dt is None else Model(**(given | discretised(model, positive("dt", dt))))
