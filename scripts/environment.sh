# Sourced by the scripts. Moves to the checkout's root, and defines `use_environment`.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd -P)
cd "$root"

# The problems are small, so threads only add noise, and the published figures are for one.
export OMP_NUM_THREADS=${OMP_NUM_THREADS:-1} MKL_NUM_THREADS=${MKL_NUM_THREADS:-1}
export PIP_DISABLE_PIP_VERSION_CHECK=1

# new_environment DIRECTORY: an empty virtual environment, from $PYTHON or else python3.
new_environment() {
    if ! python_is_at_least 10; then
        echo "torch-olf needs Python 3.10 or newer. Set PYTHON to one." >&2
        return 1
    fi
    "${PYTHON:-python3}" -m venv --clear "$1"
}

# python_is_at_least MINOR: whether that Python is 3.MINOR or newer.
python_is_at_least() {
    "${PYTHON:-python3}" -c "import sys; sys.exit(sys.version_info < (3, $1))"
}

# listed NAME: the lines of scripts/requirements/NAME.txt, and of the list that it includes.
listed() {
    local list="$root/scripts/requirements/$1.txt" included
    for included in $(sed -n 's/^-r \(.*\)\.txt$/\1/p' "$list"); do listed "$included"; done
    grep -E '^([a-z]|#no-deps )' "$list"
}

# pins NAME: what to install of that list. Many of the pinned releases have dropped Python 3.10, so
# there pip chooses the versions of all but torch.
pins() {
    if [[ $1 == oldest ]] || python_is_at_least 11; then
        listed "$1"
    else
        listed "$1" | sed -E '/^torch==/!s/==.*//'
    fi
}

# use_environment NAME: put .venv-NAME on PATH. It is built anew if its pins have changed, if the
# checkout has moved, or if the last installation did not finish.
use_environment() {
    local environment="$root/.venv-$1" wanted pin
    wanted=$(echo "$root" && pins "$1")
    if [[ ! -x "$environment/bin/python" || "$(cat "$environment/pins" 2>/dev/null)" != "$wanted" ]]; then
        echo "Installing scripts/requirements/$1.txt into .venv-$1. This takes a few minutes, once." >&2
        new_environment "$environment"
        "$environment/bin/python" -m pip install --quiet -r <(pins "$1") >&2
        for pin in $(pins "$1" | sed -n 's/^#no-deps //p'); do
            "$environment/bin/python" -m pip install --quiet --no-deps "$pin" >&2
        done
        # This makes the checkout importable, as an editable install would.
        echo "$root" > "$("$environment/bin/python" -c 'import site; print(site.getsitepackages()[0])')/torch_olf.pth"
        echo "$wanted" > "$environment/pins"
    fi
    export PATH="$environment/bin:$PATH"
}
