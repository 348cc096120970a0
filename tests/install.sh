#!/usr/bin/env bash
# Runs the README's quickstart from a wheel and from a git URL, with core dependencies only.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
python=$("${PYTHON:-python3}" -c 'import sys; print(sys.executable)')
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
sed -n '/^```python/,/^```$/{/^```/!p}' "$root/README.md" > quickstart.py

"$python" -m venv from-git
from-git/bin/pip install --quiet "git+file://$root"
from-git/bin/python quickstart.py

"$python" -m venv from-wheel
from-wheel/bin/pip wheel --quiet --no-deps "$root"
from-wheel/bin/pip install --quiet homjax-*.whl
from-wheel/bin/python quickstart.py
