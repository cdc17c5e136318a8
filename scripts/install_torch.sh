#!/bin/sh
# Install the tested torch with the given Python. On Linux without a GPU, take the CPU build and spare the CUDA download.
set -eu
python=$1
wanted=$(grep '^torch==' "$(dirname "$0")/../constraints.txt")
if [ "$(uname)" != Linux ] || nvidia-smi >/dev/null 2>&1; then
    "$python" -m pip install --quiet "$wanted"
else
    "$python" -m pip install --quiet "$wanted+cpu" 2>/dev/null ||
        "$python" -m pip install --quiet "$wanted+cpu" --index-url https://download.pytorch.org/whl/cpu
fi
