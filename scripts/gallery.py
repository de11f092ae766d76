"""Redraw the small pictures of the docs: `python scripts/gallery.py [NAME ...]`."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image  # which comes with Matplotlib

ROOT = Path(__file__).resolve().parent.parent
AREA = 330_000  # pixels
PICTURES = {
    "adaptive": ["demos/adaptive.py"],
    "bloch": ["demos/bloch.py"],
    "bracket": ["-m", "mbcontrol", "solve", "demos/bracket.toml"],
    "elasticity": ["demos/elasticity.py"],
    "fishing": ["demos/fishing.py", "--round"],
    "furnace": ["-m", "mbcontrol", "solve", "demos/furnace.toml"],
    "materials": ["demos/materials.py", "--round"],
    "multiswitching": ["demos/multiswitching.py"],
    "periodic": ["demos/periodic.py", "--case", "multibang"],
    "poisson": ["demos/poisson.py"],
    "semilinear": ["demos/semilinear.py"],
    "stokes": ["demos/stokes.py"],
    "switching_heat": ["demos/switching_heat.py"],
    "switching_poisson": ["demos/switching_poisson.py"],
    "tutorial": ["-m", "mbcontrol", "solve", "{work}/plate.toml"],
    "wave": ["demos/wave.py"],
}
# Elsewhere it is control.png.
OWN = {"adaptive": "adaptation.png", "fishing": "stocks.png", "wave": "coefficient.png"}
OWN |= dict.fromkeys(["furnace", "materials", "tutorial"], "rounded.png")


def save_tutorial(folder: Path) -> None:
    """Its files, each named by the comment in its first line, and its mesh."""
    page = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")
    for text, name in re.findall(r"^```(?:toml|geo)\n((?:#|//) (\S+).*?)^```", page, re.S | re.M):
        (folder / name).write_text(text, encoding="utf-8")
    subprocess.run(["gmsh", "-2", "-v", "2", "plate.geo"], cwd=folder, check=True)


def redraw(name: str) -> None:
    with tempfile.TemporaryDirectory() as work:
        if name == "tutorial":
            save_tutorial(Path(work))
        out = Path(work) / "out"
        command = [sys.executable, *(w.format(work=work) for w in PICTURES[name]), "--out", out]
        subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.DEVNULL)
        image = Image.open(out / OWN.get(name, "control.png")).convert("RGB")
    factor = min((AREA / image.width / image.height) ** 0.5, 1)
    small = image.resize([round(factor * side) for side in image.size], Image.Resampling.LANCZOS)
    path = ROOT / "docs/gallery" / f"{name}.png"
    small.quantize(256, Image.Quantize.FASTOCTREE).save(path, optimize=True)
    print(f"{path.relative_to(ROOT)}: {path.stat().st_size / 1000:.0f} kB")


if __name__ == "__main__":
    for each in sys.argv[1:] or PICTURES:
        redraw(each)
