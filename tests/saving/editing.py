"""Changes to a saved file, as another version of a library, or damage, would make them."""

import json
import zipfile

from skops import io


def members(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def put(path, name, payload):
    found = members(path) | {name: payload}
    with zipfile.ZipFile(path, "w") as archive:
        for member, content in found.items():
            archive.writestr(member, content)


def rewrite(path, change):
    """Apply `change` to the text of the manifest."""
    before = members(path)["manifest.json"].decode()
    assert change(before) != before
    put(path, "manifest.json", change(before))


def edit_manifest(path, change):
    """Let `change` alter the manifest in place."""
    manifest = json.loads(members(path)["manifest.json"])
    change(manifest)
    put(path, "manifest.json", json.dumps(manifest))


def estimators(path):
    """The members that hold estimators: the procedure's first, and then the fit's."""
    return [name for name in members(path) if name.endswith(".skops")]


def edit_estimator(path, place, change):
    """Let `change` alter one of the `estimators` in place."""
    name = estimators(path)[place]
    payload = members(path)[name]
    estimator = io.loads(payload, trusted=io.get_untrusted_types(data=payload))
    change(estimator)
    put(path, name, io.dumps(estimator))
