"""The commands. Each imports what it needs when it runs, so that --help is quick."""

import json
import logging
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

import fracfem
from fracfem._cli.terminal import INACCURATE, Terminal, blaming, printable, running
from fracfem._errors import InputError, SolverError

app = typer.Typer(
    help="Time-fractional diffusion on domains with corners. Every command also runs under mpirun.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


class Method(StrEnum):
    KRYLOV = "krylov"
    EACH_NODE = "each-node"


File = Annotated[Path, typer.Argument(metavar="FILE", help="A problem file (TOML).")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON document instead of tables.")]
Folder = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Save the results in this folder.")
]


def _version(asked: bool) -> None:
    if asked:
        print(fracfem.__version__)
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


@contextmanager
def _telling_of_tables(terminal: Terminal) -> Iterator[None]:
    """Pass on what the reader of tables logs of the columns that it chose."""

    class Handler(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            terminal.say(record.getMessage())

    logger, handler = logging.getLogger("fracfem.tables"), Handler()
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def _prepare(
    terminal: Terminal, file: Path, folder: Path | None
) -> tuple["fracfem.Problem", dict[str, Any]]:
    """Read the problem, and find out before solving whether the results can be written."""
    from fracfem._files.atomic import check_writable
    from fracfem._parallel import on_root, together

    with together(terminal.comm), _telling_of_tables(terminal):
        problem, options = fracfem.read_problem(file)
    if folder is not None:
        on_root(terminal.comm, lambda: check_writable(folder))
    return problem, dict(options)


def _finish(terminal: Terminal, warnings: tuple[str, ...], accurate: bool) -> None:
    for message in warnings:
        terminal.say(f"warning: {message}")
    if not accurate:
        sys.exit(INACCURATE)


@app.command()
def new(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="Else list them.")] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="PATH", help="A .toml file, or a folder for NAME.toml.")
    ] = None,
) -> None:
    """Write a commented problem file from the gallery."""
    with running() as terminal:
        from fracfem._cli import examples
        from fracfem._parallel import from_root

        if name is None and out is not None:
            raise InputError("new: name the example to write; `fracfem new` lists them")
        if name is None:
            terminal.out.print(examples.listing(), soft_wrap=True)
            return
        path = from_root(terminal.comm, lambda: examples.write(name, out))
        terminal.say(f"wrote {path}; run it with: fracfem solve {shlex.quote(str(path))}")


@app.command()
def solve(
    file: File,
    as_json: Json = False,
    out: Folder = None,
    frames: Annotated[int, typer.Option(min=0, help="The most times written for ParaView.")] = 100,
    check: Annotated[
        bool, typer.Option("--check", help="Estimate each output's error, by a finer solve.")
    ] = False,
) -> None:
    """Solve a problem file."""
    with running() as terminal:
        problem, options = _prepare(terminal, file, out)
        with terminal.progress(), blaming(file):
            if "times" not in options:
                raise InputError("output: times is missing; add for example times = [1]")
            try:
                solution, stop = fracfem.solve(problem, check=check, **options), None
            except SolverError as error:
                if error.solution is None:
                    raise
                solution, stop = error.solution, error
        if as_json:
            terminal.json(solution.as_dict())
        else:
            from fracfem._cli.summaries import solution_tables

            terminal.out.print(*solution_tables(solution, options.get("quantities")), sep="\n")
        if out is not None:
            solution.save(out, frames=frames)
            terminal.say(f"saved in {out}")
        if stop:
            _finish(terminal, tuple(text for text in solution.warnings if text != str(stop)), True)
            raise stop
        _finish(terminal, solution.warnings, solution.tolerance_met is not False)


@app.command()
def mesh(
    file: File, out: Annotated[Path, typer.Option(metavar="MESH.msh", help="The file to write.")]
) -> None:
    """Write the mesh of a problem file. With a tolerance, that takes a solve."""
    with running() as terminal:
        from fracfem._driver.meshing import make_cells, make_degree
        from fracfem._files.atomic import replacing
        from fracfem._geometry.mesh_files.msh_write import write_msh
        from fracfem._parallel import on_root

        problem, options = _prepare(terminal, file, out.parent)
        if out.suffix.lower() != ".msh":
            raise InputError(f"out: must end in .msh, unlike {out}")
        own = [getattr(problem.domain, key, None) for key in ("path", "facets")]
        if out.resolve() in [path.resolve() for path in own if path]:
            raise InputError("out: is the problem's own mesh file; choose another name")
        with terminal.progress(), blaming(file):
            solution = None
            if "tolerance" in options:
                solution = fracfem.solve(problem, options.pop("times", ()), **options)
                cells = solution._fields.space.grid.whole()
            else:
                degree = make_degree(options.get("degree"))
                sizes = options.get("h"), degree, options.get("grading", "auto")
                cells = on_root(terminal.comm, lambda: make_cells(problem, *sizes))

            def write() -> None:
                assert cells is not None
                with replacing(out) as path:
                    write_msh(cells, path.with_suffix(".msh"))
                    path.with_suffix(".msh").rename(path)
                terminal.say(f"wrote {len(cells.vertices):,} cells to {out}")

            on_root(terminal.comm, write)
        if solution is not None:
            _finish(terminal, solution.warnings, solution.tolerance_met is not False)


@app.command()
def plot(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="What `solve --out` wrote.")],
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Write pictures here.")] = None,
    time: Annotated[float | None, typer.Option(help="The time to draw; else the latest.")] = None,
) -> None:
    """Show saved results in a window, or write pictures if there is no screen."""
    with running() as terminal:
        solution = fracfem.load(folder)
        from fracfem._files import pictures

        if out is None and terminal.comm.bcast(pictures.has_screen()):
            if time is None:
                pictures.browse(solution)
            else:
                solution.plot(time)
            return
        out = out or (folder if folder.is_dir() else folder.parent)
        solution.plot(time, out / "solution.png")
        solution.plot_history(out / "history.png")
        if len(set(solution.times)) > 1:
            solution.animate(out / "solution.gif")
        terminal.say(f"wrote pictures to {out}")


def _bounds(given: list[str]) -> dict[str, tuple[float, float]]:
    bounds = {}
    for text in given:
        try:
            name, ends = text.split("=")
            low, high = ends.split(":")
            bounds[name] = float(low or "-inf"), float(high or "inf")
        except ValueError:
            raise InputError(
                f"bound: write {text!r} as NAME=LOW:HIGH, such as alpha=0.3:0.9"
            ) from None
    return bounds


def _columns(given: list[str]) -> dict[str, str | None]:
    columns: dict[str, str | None] = {}
    for text in given:
        name, equals, role = (part.strip() for part in text.rpartition("="))
        if not (equals and name):
            raise InputError(f'column: write {text!r} as NAME=OUTPUT, such as "Well A=probe1"')
        if name in columns:
            raise InputError(f"column: {name!r} is given twice; keep one")
        columns[name] = role or None
    return columns


@app.command()
def fit(
    file: File,
    data: Annotated[
        Path,
        typer.Argument(
            metavar="DATA.csv",
            help="CSV or .xlsx, with t and total, probe1, flux:NAME, total:REGION or a quantity.",
        ),
    ],
    vary: Annotated[
        str, typer.Option(metavar="NAMES", help="What to fit, such as alpha,diffusivity.")
    ],
    bound: Annotated[
        list[str] | None, typer.Option(metavar="NAME=LOW:HIGH", help="May be repeated.")
    ] = None,
    column: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=OUTPUT",
            help='What a column holds, as in "Well A=probe1"; NAME= ignores it. May be repeated.',
        ),
    ] = None,
    as_json: Json = False,
    out: Folder = None,
) -> None:
    """Fit parameters to measurements, starting from the problem file's values."""
    with running() as terminal:
        problem, options = _prepare(terminal, file, out)
        with terminal.progress(), blaming(file):
            bounds, columns = _bounds(bound or []), _columns(column or [])
            result = fracfem.fit(problem, data, vary, bounds=bounds, columns=columns, **options)
        if as_json:
            terminal.json(result.as_dict())
        else:
            from fracfem._cli.summaries import column_lines, fit_table

            for line in column_lines(result):
                terminal.out.print(printable(line), soft_wrap=True)
            terminal.out.print(fit_table(result))
        if out is not None:
            from fracfem._files.atomic import replacing
            from fracfem._parallel import on_root

            def write() -> None:
                with replacing(out / "fit.json") as path:
                    path.write_text(json.dumps(result.as_dict(), indent=1) + "\n")

            result.solution.save(out)
            on_root(terminal.comm, write)
            result.plot(out / "fit.png")
            terminal.say(f"saved in {out}")
        _finish(
            terminal,
            result.warnings,
            result.converged and result.solution.tolerance_met is not False,
        )


@app.command()
def demo(
    solver: Annotated[
        Method, typer.Option(help="each-node is the paper's solver.")
    ] = Method.KRYLOV,
    as_json: Json = False,
) -> None:
    """Run the paper's two experiments at a quick size."""
    with running() as terminal:
        from rich.progress import track

        from fracfem import _experiments as experiments
        from fracfem._files.problem_file import METHODS

        rows = []
        for name, run, levels, table in (
            ("Example 1", experiments.example1, (3, 4, 5, 6), experiments.table1),
            ("Example 2", experiments.example2, (4, 5, 6), experiments.table2),
        ):
            own = list(run(track(levels, name, console=terminal.err), METHODS[solver]()))
            rows += own
            if not as_json:
                terminal.out.print(table(own))
        if as_json:
            terminal.json({"rows": rows})
