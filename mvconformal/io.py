"""Saved fits: a versioned zip of JSON and arrays. docs/saving.md gives the format."""

from __future__ import annotations

import json
import os
import shutil
import uuid
import zipfile
from dataclasses import replace
from importlib import metadata
from pathlib import Path
from typing import Any

import pandas as pd

from .exceptions import FileFormatError, UntrustedFileError
from .model import ConformalRegression
from .request import ELSEWHERE
from .results import ConformalResults
from .storage.codec import Decoder, Encoder
from .storage.migrations import MIGRATIONS
from .training import Trained

FORMAT, VERSION = "mvconformal", 2
_MANIFEST = "manifest.json"


def _used_columns(res: ConformalResults, frame: pd.DataFrame) -> pd.DataFrame:
    schema, request = res._trained.schema, res._request
    clusters = (request.cov_kwds or {}).get("groups") or []
    used = {schema.groups, schema.time, schema.weights, request.strata, *schema.variables}
    used |= {name for names in schema.outputs.sources for name in names}
    used |= {name for name in clusters if isinstance(name, str)}
    return frame.loc[:, [str(label) in used for label in frame.columns]]


def _contents(res: ConformalResults) -> dict[str, Any]:
    trained, request = res._trained, res._request
    if isinstance(request.calibration, pd.DataFrame):
        request = replace(request, calibration=_used_columns(res, request.calibration))
    elif request.source == "frame":
        request = replace(request, calibration=ELSEWHERE)
    return {
        "formula": res.model.formula,
        "reader": trained.reader,
        "procedure": res.model._procedure,
        "request": request,
        "rows": _used_columns(res, trained.frame),
        "trained": trained.positions,
        "held_out": res._held,
        "fit": trained.fit,
        "errors": res._errors,
        "calibration": res._calibration,
        "seconds": res._seconds,
    }


def _versions() -> dict[str, str]:
    from . import __version__

    others = ("numpy", "pandas", "scikit-learn", "skops", "statsmodels")
    return {FORMAT: __version__} | {name: metadata.version(name) for name in others}


def save(res: ConformalResults, path: str | os.PathLike[str]) -> None:
    """Write beside `path` and then rename, so that a failure leaves an older file whole."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {str(target.parent)!r} to save in.")
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with open(draft, "xb") as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                encoder = Encoder(archive)
                contents = {name: encoder.encode(part) for name, part in _contents(res).items()}
                head = {"format": FORMAT, "version": VERSION, "written_by": _versions()}
                archive.writestr(
                    _MANIFEST, json.dumps(head | {"contents": contents}, allow_nan=False)
                )
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def load(path: str | os.PathLike[str], *, trusted: bool = False) -> ConformalResults:
    """Open a file that `ConformalResults.save` wrote, in this or an earlier release.

    Parameters
    ----------
    path : str or path
        The file.
    trusted : bool
        By default no code in the file is run, and a fit that needs some (your own function in a
        formula, a function or a custom estimator as the mean) is refused. Pass True only for a
        file whose source you trust: it can then do anything.

    Examples
    --------
    >>> import mvconformal as mvc, pathlib, tempfile
    >>> res = mvc.mvreg("cbind(glucose, ldl) ~ age", mvc.datasets.diabetes()).fit()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     res.save(pathlib.Path(folder, "fit.mvc"))
    ...     mvc.load(pathlib.Path(folder, "fit.mvc")).params.equals(res.params)
    True
    """
    with open(Path(path).expanduser(), "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                decoder = Decoder(archive, trusted is True)
                contents = _manifest(archive)["contents"]
                return _results({name: decoder.decode(part) for name, part in contents.items()})
        except (UntrustedFileError, MemoryError):
            raise
        except Exception as error:
            reason = (
                str(error) if isinstance(error, FileFormatError) else f"it is damaged ({error!r})"
            )
            if isinstance(error, ImportError):
                reason = f"it needs a module that is not installed ({error})"
            elif isinstance(error, zipfile.BadZipFile):
                reason = "it is truncated or damaged, or is not a file that save() wrote"
            raise FileFormatError(f"Cannot open {str(path)!r}: {reason}.") from error


def _manifest(archive: zipfile.ZipFile) -> dict[str, Any]:
    found = json.loads(archive.read(_MANIFEST)) if _MANIFEST in archive.namelist() else None
    if not isinstance(found, dict) or found.get("format") != FORMAT:
        raise FileFormatError("it is not a file that save() wrote")
    if found["version"] > VERSION:
        raise FileFormatError(
            f"it has format version {found['version']}, from a newer release, and this release "
            f"reads up to version {VERSION}. Upgrade mvconformal"
        )
    for version in range(found["version"], VERSION):
        found = MIGRATIONS[version](found)
    return found


def _results(parts: dict[str, Any]) -> ConformalResults:
    reader, request = parts["reader"], parts["request"]
    model = ConformalRegression._of(parts["rows"], reader.schema, parts["procedure"])
    model.formula = parts["formula"]
    trained = Trained(parts["rows"], parts["trained"], reader, parts["fit"], request.workers)
    vars(trained)["screen"] = model._screen
    res = ConformalResults(model, trained, parts["errors"], request)
    res._held, res._calibration = parts["held_out"], parts["calibration"]
    res._seconds, res.model = parts["seconds"], model._naming(list(res.params.index))
    return res
