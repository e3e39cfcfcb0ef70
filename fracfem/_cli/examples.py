"""The problem files of the gallery, which are installed with the package."""

from contextlib import suppress
from importlib.resources import files
from pathlib import Path

from fracfem import _checks
from fracfem._errors import InputError


def texts() -> dict[str, str]:
    found = sorted(files("fracfem._cli").joinpath("gallery").iterdir(), key=lambda file: file.name)
    return {Path(file.name).stem: file.read_text("utf-8") for file in found}


def listing() -> str:
    """Each name with its file's first line."""
    titles = {name: text.splitlines()[0].removeprefix("# ") for name, text in texts().items()}
    width = max(map(len, titles))
    return "\n".join(f"{name:{width}}  {title}" for name, title in titles.items())


def write(name: str, path: Path | None) -> Path:
    """It never replaces a file, which may hold the user's changes."""
    gallery = texts()
    name = _checks.choice("new", name.removesuffix(".toml").replace("_", "-"), gallery)
    if path is None or path.suffix.lower() != ".toml":
        path = (path or Path()) / f"{name}.toml"
    try:
        with suppress(FileExistsError):  # a file in the folder's place gets the message below
            path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("x", encoding="utf-8") as file:
            file.write(gallery[name])
    except FileExistsError:
        raise InputError(f"out: {path} exists already; name another file with --out") from None
    except OSError as error:
        raise InputError(f"out: cannot write {path} ({error.strerror}); choose another") from None
    return path
