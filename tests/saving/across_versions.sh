#!/bin/bash
# Write fits under the oldest, a middle and the newest libraries, and open each under all three.
#
#     tests/saving/across_versions.sh WORK [FOLDER [--all]]
#
# The environments are made in WORK, unless they are there. FOLDER and --all are as in
# across_versions.py. Format 1 is written by the last commit that had it.
set -euo pipefail
root=$(cd "$(dirname "$0")/../.." && pwd)
script=$root/tests/saving/across_versions.py
work=$1
shift

environment() {
    local folder=$work/$1 python=$2
    shift 2
    if [ ! -d "$folder" ]; then
        "$python" -m venv "$folder"
        "$folder/bin/pip" install --quiet statsmodels skops tqdm "$@"
    fi
}

mkdir -p "$work/format-1"
git -C "$root" archive 44e95a3 mvconformal | tar -x -C "$work/format-1"
environment oldest python3.10 'pandas==2.1.*' 'numpy==1.26.*' 'scipy==1.11.*' 'scikit-learn==1.6.*'
environment middle python3.11 'pandas==3.*' 'scikit-learn==1.9.*'
environment newest python3.13 pandas scikit-learn

for name in oldest middle newest; do
    PYTHONPATH=$work/format-1 "$work/$name/bin/python" "$script" write "$@"
    PYTHONPATH=$root "$work/$name/bin/python" "$script" write "$@"
done
for name in oldest middle newest; do
    PYTHONPATH=$root "$work/$name/bin/python" "$script" check "${@:1:1}"
done
