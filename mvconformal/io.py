"""Saved fits: a versioned zip of JSON and arrays. docs/how-to/saving.md gives the format."""

from __future__ import annotations

import contextlib
import json
import os
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .conformal import Calibration
from .estimation.options import ELSEWHERE
from .estimation.procedure import Procedure
from .estimation.training import Training
from .exceptions import (
    CalibrationWarning,
    FileFormatError,
    MeanModelWarning,
    MvconformalError,
    UntrustedFileError,
    warn,
)
from .formula import with_zones
from .frames.reader import Reader
from .mean import Prefit
from .mean.scikit import ScikitMean
from .model import ConformalRegression
from .results import ConformalResults
from .storage import checks, libraries
from .storage.codec import Decoder, Encoder
from .storage.foreign import ForeignError, drop_caches
from .storage.migrations import MIGRATIONS
from .storage.settings import renewed
from .storage.writing import replacing

FORMAT, VERSION = "mvconformal", 2
_MANIFEST = "manifest.json"
#: The contents that a refit starts from. They are written first, and so refer to no others.
_SETTINGS = ("formula", "reader", "procedure", "request", "rows", "trained", "held_out")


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
        "check": checks.to_store(trained),
    }


def save(res: ConformalResults, path: str | os.PathLike[str]) -> None:
    """Write `res` to `path`. A failure leaves an older file whole."""
    from . import __version__

    parts = _contents(res)
    with (
        replacing(path) as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        encoder = Encoder(archive)
        contents = {name: encoder.encode(part) for name, part in parts.items()}
        written_by = {FORMAT: __version__} | libraries.versions(encoder.modules)
        head = {"format": FORMAT, "version": VERSION, "written_by": written_by}
        archive.writestr(_MANIFEST, json.dumps(head | {"contents": contents}, allow_nan=False))


def load(
    path: str | os.PathLike[str], *, trusted: bool = False, refit: bool = False
) -> ConformalResults:
    """Open a file that `ConformalResults.save` wrote, in this or an earlier release.

    A mean from another library is checked against answers that the file holds. If it does not
    open, fails or answers differently, `FileFormatError` names the versions then and now.

    Parameters
    ----------
    path : str or path
        The file.
    trusted : bool
        By default no code in the file is run, and a fit that needs some (your own function in a
        formula, a function or a custom estimator as the mean) is refused. Pass True only for a
        file whose source you trust: it can then do anything.
    refit : bool
        Fit again from the file's rows and settings, with the same split, calibration data, strata
        and standard errors, in place of reading the stored fit. The numbers are those of today's
        libraries. A `Prefit` mean cannot be refitted.

    Returns
    -------
    ConformalResults

    Examples
    --------
    >>> import mvconformal as mvc, pathlib, tempfile
    >>> res = mvc.mvreg("cbind(glucose, ldl) ~ age", mvc.datasets.diabetes()).fit()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     res.save(pathlib.Path(folder, "fit.mvc"))
    ...     mvc.load(pathlib.Path(folder, "fit.mvc")).params.equals(res.params)
    True
    """
    with open(Path(path).expanduser(), "rb") as stream:
        with _reading(path):
            archive = zipfile.ZipFile(stream)
            file = _File(os.fspath(path), archive, _manifest(archive), trusted is True)
        return file.refitted() if refit else file.results()


@contextlib.contextmanager
def _reading(path: str | os.PathLike[str]) -> Iterator[None]:
    """Report a failure as a fault of the file. One of another library's is left to the caller."""
    try:
        yield
    except (UntrustedFileError, ForeignError, MemoryError):
        raise
    except Exception as error:
        reason = str(error) if isinstance(error, FileFormatError) else f"it is damaged ({error!r})"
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
    found["written_by"] = {name: str(was) for name, was in found["written_by"].items()}
    return found


@dataclass(frozen=True, eq=False)
class _File:
    """An open file, from which a fit is either read or made again."""

    path: str
    archive: zipfile.ZipFile
    manifest: dict[str, Any]
    trusted: bool

    @property
    def _mean(self) -> str | None:
        """The name of the mean's record, which is known even if the mean does not open."""
        return (self.manifest["contents"]["procedure"]["fields"]["mean"] or {}).get("type")

    def _versions(self) -> str:
        library = "statsmodels" if self._mean == "mean.statsmodels" else "scikit-learn"
        return libraries.comparison(self.manifest["written_by"], library)

    def _refit_call(self) -> str:
        trust = ", trusted=True" if self.trusted else ""
        return f"mvc.load({self.path!r}, refit=True{trust})"

    def _failure(self, error: ForeignError, can_refit: bool) -> FileFormatError:
        remedy = "Open it under the versions that saved it, or fit the model again"
        if self._mean == "mean.prefit":
            remedy = (
                "A Prefit mean cannot be refitted, even with refit=True, because the file lacks "
                f"the rows that trained it. {remedy}"
            )
        elif can_refit:
            remedy = (
                f"Call {self._refit_call()} to fit it again from the rows and settings in the "
                "file, or open it under the versions that saved it"
            )
        return FileFormatError(f"Cannot open {self.path!r}: {error}. {self._versions()}. {remedy}.")

    def _decoder(self, complete: bool) -> Decoder:
        other_python = libraries.is_other_python(self.manifest["written_by"])
        return Decoder(self.archive, self.trusted, other_python, complete)

    def _settings(
        self, decoder: Decoder, lost: list[str]
    ) -> tuple[ConformalRegression, dict[str, Any]]:
        """The model, and the contents that `_SETTINGS` names. `lost` is that of `renewed`."""
        try:
            with _reading(self.path):
                parts = {key: decoder.decode(self.manifest["contents"][key]) for key in _SETTINGS}
                parts["reader"] = _with_zones(parts["reader"], parts["rows"])
                procedure = _renewed(parts["procedure"], self.trusted, lost)
                model = ConformalRegression._of(parts["rows"], parts["reader"].schema, procedure)
        except ForeignError as error:
            raise self._failure(error, can_refit=False) from error
        model.formula = parts["formula"]
        return model, parts

    def results(self) -> ConformalResults:
        """The fit as it was saved."""
        decoder = self._decoder(complete=False)
        model, parts = self._settings(decoder, [])
        try:
            with _reading(self.path):
                rest = {k: v for k, v in self.manifest["contents"].items() if k not in parts}
                parts |= {name: decoder.decode(node) for name, node in rest.items()}
                res = _results(model, parts)
                confirmed = _confirmed(res, parts.get("check"))
        except ForeignError as error:
            raise self._failure(error, can_refit=True) from error
        except UntrustedFileError as error:
            # The settings needed no trust, and types may have changed their names since.
            if self._mean != "mean.sklearn" or not libraries.changed(self.manifest["written_by"]):
                raise
            raise UntrustedFileError(
                f"{error} {self._versions()}. {self._refit_call()} fits it again without that code."
            ) from None
        if not confirmed and libraries.changed(self.manifest["written_by"]):
            remedy = "Check its coverage with diagnose()"
            if self._mean != "mean.prefit":
                remedy = f"To be sure of the calibration, call {self._refit_call()}"
            warn(
                f"The mean model in {self.path!r} predicts, but the file has no answers by which "
                f"to tell that it is unchanged. {self._versions()}. {remedy}.",
                MeanModelWarning,
            )
        return res

    def refitted(self) -> ConformalResults:
        """A new fit on the same rows. Only of a `Prefit` is the stored fit read."""
        lost: list[str] = []
        model, parts = self._settings(self._decoder(complete=True), lost)
        with _reading(self.path):
            request, held = parts["request"], np.ones(len(parts["rows"]), bool)
            held[parts["trained"]] = False
        if self._mean == "mean.prefit":
            # The procedure has the user's own object, which may have moved on since the fit.
            mean = self.results()._trained.fit.mean
            assert isinstance(mean, Prefit)
            model._procedure = replace(model._procedure, mean=mean)
            if checks.is_foreign(mean):
                warn(
                    "A Prefit mean cannot be refitted, so it is used as it was saved. Only the "
                    "covariance and the calibration are made again.",
                    MeanModelWarning,
                )
        if isinstance(request.calibration, tuple) and request.calibration == ELSEWHERE:
            warn(
                "The Dask frame that calibrated this fit is not in the file, so the refit is not "
                f"calibrated. Call res.calibrate(data, strata={request.strata!r}).",
                CalibrationWarning,
            )
            request = replace(request, calibration=None, strata=None)
        try:
            res = model._fit(request, held)
        except (MvconformalError, MemoryError, Warning):
            raise
        except Exception as error:
            failure = ForeignError(f"its refit fails ({error!r})")
            raise self._failure(failure, can_refit=False) from error
        if request.source is None:
            res._held = parts["held_out"]
        # Most arguments that are gone stood at their default, and their loss changes nothing.
        if lost and not self._has_centres(res._trained):
            warn(
                f"scikit-learn {libraries.installed('scikit-learn')} no longer takes "
                f"{', '.join(dict.fromkeys(lost))}, and the refitted mean differs from the saved "
                "one. To choose other arguments, call update(mean=...).",
                MeanModelWarning,
            )
        return res

    def _has_centres(self, trained: Training) -> bool:
        """Whether the file's out-of-fold predictions are known to be those of `trained`."""
        node = self.manifest["contents"]["fit"]["fields"]["center"]
        if node["type"] != "array":
            return False
        with _reading(self.path):
            return checks.has_centres(trained, self._decoder(complete=False).decode(node))


def _renewed(procedure: Procedure, trusted: bool, lost: list[str]) -> Procedure:
    """`procedure`, with a scikit-learn mean that can be fitted here, and safely."""
    if not isinstance(procedure.mean, ScikitMean):
        return procedure
    estimator = procedure.mean.estimator
    # Only a later fit needs it, and that will report what is wrong with it.
    with contextlib.suppress(TypeError, ValueError, AttributeError):
        estimator = renewed(estimator, lost)
    if not trusted:
        drop_caches(estimator)
    return replace(procedure, mean=replace(procedure.mean, estimator=estimator))


def _with_zones(reader: Reader, rows: pd.DataFrame) -> Reader:
    """Version 1 recorded no time zones, but its rows have them."""
    schema = replace(reader.schema, outputs=reader.schema.outputs.with_zones(rows))
    return replace(reader, schema=schema, designs=with_zones(reader.designs, rows))


def _with_fingerprints(
    calibration: Calibration | None, trained: Training, source: Any
) -> Calibration | None:
    """Version 1 held hashes, by which no rounded row is known again."""
    if calibration is None or not isinstance(calibration.fingerprints, np.ndarray):
        return calibration
    prints = trained.compared.read(source) if isinstance(source, pd.DataFrame) else None
    return replace(calibration, fingerprints=prints)


def _results(model: ConformalRegression, parts: dict[str, Any]) -> ConformalResults:
    reader, request = parts["reader"], parts["request"]
    trained = Training(parts["rows"], parts["trained"], reader, parts["fit"], request.workers)
    vars(trained)["screen"] = model._screen
    res = ConformalResults(model, trained, parts["errors"], request)
    res._held = parts["held_out"]
    res._calibration = _with_fingerprints(parts["calibration"], trained, request.calibration)
    res._seconds, res.model = parts["seconds"], model._naming(list(res.params.index))
    return res


def _confirmed(res: ConformalResults, stored: Any) -> bool:
    """Whether the mean is known to answer as it did. If it does not, `ForeignError` is raised."""
    trained, source = res._trained, res._request.calibration
    if not checks.is_foreign(trained.fit.mean):
        return True
    known = checks.known_answers(trained, stored, res._calibration, source, res._held)
    return checks.verify(trained, known)
