#!/usr/bin/env bash
# Draws the manual's pictures again. error_against_time.png and allen_cahn.png come from `make bench`.
set -euo pipefail
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -r "$work"' EXIT
unset DISPLAY

for demo in graded_mesh mixed_boundary theory release_fit oude_korendijk slug_test tritium lshape plume front; do
    python "$demo.py" --out "$work"
done
cp "$work"/*.png pictures/
cp "$work/lshape/solution.png" pictures/lshape.png
cp "$work/plume/solution.gif" pictures/plume.gif
cp "$work"/front/*.gif pictures/

for pair in tablet:2499.33 aquifer:18 bracket:28; do
    name=${pair%:*}
    fracfem solve "$name.toml" --out "$work/$name" --frames 0
    fracfem plot "$work/$name" --time "${pair#*:}"
    cp "$work/$name/solution.png" "pictures/$name.png"
done
for name in bead front wave; do
    fracfem new "$name" --out "$work/$name.toml"
    fracfem solve "$work/$name.toml" --out "$work/$name" --frames 0
    fracfem plot "$work/$name"
done
for name in aquifer bracket bead front wave; do
    cp "$work/$name/history.png" "pictures/${name}_history.png"
done
