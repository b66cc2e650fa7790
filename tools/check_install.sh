#!/usr/bin/env bash
# Install a built wheel outside the checkout, and run the demo as a user who can write neither to
# the install nor to a home folder. Then do the same from a local git URL. Both use the lowest
# versions that the package allows, and the released files must give their results on those too.
set -euo pipefail
python=$1
checkout=$(cd "$(dirname "$0")/.." && pwd)
place=$(mktemp -d)
trap 'rm -rf "$place"' EXIT
cd "$place"

"$python" -m venv env
pip="env/bin/python -m pip --quiet"
$pip wheel --no-deps --wheel-dir dist "$checkout"
lowest=$(env/bin/python - "$checkout/pyproject.toml" <<'END'
import pathlib, re, sys, tomllib
for needed in tomllib.loads(pathlib.Path(sys.argv[1]).read_text())["project"]["dependencies"]:
    print(re.sub(r">=([\d.]+).*", r"==\1", needed))
END
)
$pip install --no-compile dist/*.whl $lowest pytest hypothesis

demo() {
    package=$(env/bin/python -B -c 'import fastttkf; print(fastttkf.__path__[0])')
    test -f "$package/py.typed"
    # Nothing can be made below a plain file, not even by root.
    rm -rf "$package/kernels/__pycache__"
    touch "$package/kernels/__pycache__"
    env -u NUMBA_CACHE_DIR -u XDG_CACHE_HOME HOME=/dev/null TMPDIR="$place" \
        env/bin/fastttkf demo --lenslets 10 --quiet | tee printed
    grep -q 'pip install matplotlib' printed
    ! command -v cc >/dev/null || grep -q 'from the C program' printed
    rm "$package/kernels/__pycache__"
}

demo
$pip install --no-compile --no-deps --force-reinstall "git+file://$checkout"
demo

cp -r "$checkout/tests" .
OPENBLAS_NUM_THREADS=1 env/bin/python -m pytest -q --import-mode=importlib \
    tests/runtime/test_stored.py -k "released and not spread"
