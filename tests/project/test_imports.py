"""Which part imports which, and which libraries a job loads."""

import ast
import importlib.util
import subprocess
import sys
from pathlib import Path

import pytest
from processes import python

import ppl_faraday as pf

PACKAGE = Path(pf.__file__).parent
# Each part may import from itself and from those before it.
ORDER = """
    _version _types errors _stats _cards ownership files resources jobs
    catalog sphere kernels settings fitting mcmc oppermann multiscale populations
    simulation storage report figures api cli __main__ __init__
""".split()  # noqa: SIM905


def part_of(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


def parts_imported(path):
    """The parts of the package that a file imports anywhere, in its functions too."""
    home, names = ".".join(path.relative_to(PACKAGE.parent).parent.parts), []
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), home)
            names += [f"{module}.{alias.name}" for alias in node.names]
    for name in names:
        package, part, *_ = *name.split("."), "__init__"
        if package == "ppl_faraday":
            yield part if part in ORDER else "__init__"


def test_every_part_has_a_place_in_the_order():
    assert {part_of(path) for path in PACKAGE.rglob("*.py")} == set(ORDER)


def test_the_parts_import_one_way():
    backwards = [
        f"{path.relative_to(PACKAGE)} imports {part}"
        for path in sorted(PACKAGE.rglob("*.py"))
        for part in parts_imported(path)
        if ORDER.index(part) > ORDER.index(part_of(path))
    ]
    assert backwards == []


def test_importing_the_package_loads_no_library():
    code = "import sys, ppl_faraday; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_reading_imports_nothing_slow(tmp_path):
    (path := tmp_path / "a.csv").write_text("ra,dec,rm,rm_err\n1,2,3,4\n")
    script = (
        "import sys; from ppl_faraday.catalog.read import read_catalog; "
        "read_catalog(sys.argv[1]); print(*sys.modules)"
    )
    output = subprocess.check_output([sys.executable, "-c", script, path], text=True)
    assert not {"astropy.coordinates", "pandas", "scipy.stats"} & set(output.split())


def test_fit_and_query_leave_jax_alone_and_help_loads_no_numerics(simulated_file, tmp_path):
    done = python(
        """
        import contextlib, sys
        from ppl_faraday.cli import main
        def run(*arguments):
            with contextlib.suppress(SystemExit):
                main(arguments)
        run("--help")
        assert "numpy" not in sys.modules
        run("fit", sys.argv[1], "-o", sys.argv[2], "--nside", "4")
        run("query", sys.argv[2], "--l", "1", "--b", "2", "--rm", "3", "--rm-err", "1")
        assert "jax" not in sys.modules
        """,
        simulated_file,
        tmp_path,
    )
    assert done.returncode == 0, done.stderr
    assert "phi_e_std" in done.stdout


def test_the_command_says_so_when_it_compiles_and_only_then(tmp_path):
    code = """
        import logging, numpy as np
        from ppl_faraday.cli import cli, main
        @cli.command()
        def work():
            from ppl_faraday.kernels.graph import sum_slots
            sum_slots(np.ones((1, 1)), np.zeros(1, int), np.ones((1, 1)))
        main()
        """
    first, second = (python(code, "work", NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2))
    assert first.stderr.count("Compiling numerical code") == 1
    assert (second.returncode, second.stderr) == (0, "")


def test_the_library_leaves_no_listener_in_numba():
    code = """
        from numba.core import event
        import ppl_faraday.kernels.graph
        assert not event._registered["numba:compile"]
        """
    assert python(code).returncode == 0


@pytest.mark.arviz
def test_jax_is_imported_only_to_sample_and_its_settings_stay(fit_folder):
    code = f"""
import sys, ppl_faraday as pf
fit = pf.load({str(fit_folder)!r})
pf.sample, pf.compare, pf.reduced_problem(fit, lmax=3)
assert "jax" not in sys.modules
import jax, numpyro
before = dict(jax.config.values)
import ppl_faraday.mcmc.nuts
assert before == {{name: jax.config.values[name] for name in before}}
"""
    subprocess.run([sys.executable, "-c", code], check=True)
