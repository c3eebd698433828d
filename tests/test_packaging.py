import ast
import sys
import tomllib
from importlib import metadata

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name


@pytest.fixture
def project(root):
    return tomllib.loads((root / "pyproject.toml").read_text())["project"]


def parsed(lines):
    return {canonicalize_name(wanted.name): wanted.specifier for wanted in map(Requirement, lines)}


def test_the_conda_environment_is_the_project_with_jupyterlab(root, project):
    *packages, by_pip = yaml.safe_load((root / "environment.yml").read_text())["dependencies"]
    extras = project["optional-dependencies"]
    wanted = [
        f"python{project['requires-python']}",
        *project["dependencies"],
        *extras["test"],
        *extras["cluster"],
    ]
    assert "pymbar-core>=4.0" in packages
    packages = [name.replace("pymbar-core", "pymbar") for name in packages]
    assert parsed(packages) == parsed([*wanted, *extras["lab"], "pip"])
    assert by_pip == {"pip": ["--editable ."]}


def test_every_requirement_has_one_pinned_version_that_satisfies_it(root, project):
    lines = [line for line in (root / "constraints.txt").read_text().splitlines() if not line.startswith("#")]
    pins = {name: str(specifier).removeprefix("==") for name, specifier in parsed(lines).items()}
    assert all("==" in line and "/" not in line for line in lines)
    extras = [line for extra in project["optional-dependencies"].values() for line in extra]
    for name, allowed in parsed(project["dependencies"] + extras).items():
        assert pins[name] in allowed, name


def test_whatever_the_library_and_notebooks_import_is_a_declared_dependency(root, project):
    declared = set(parsed(project["dependencies"] + project["optional-dependencies"]["cluster"]))
    providers = metadata.packages_distributions()
    imported = set()
    for path in [*root.glob("rarelib/**/*.py"), *root.glob("notebooks/*.py")]:
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                imported |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module.partition(".")[0])
    # llvmlite is numba's own back end, and numba decides its version.
    others = imported - sys.stdlib_module_names - {"rarelib", "llvmlite"}
    assert "numpy" in others
    assert not [name for name in others if not declared & set(map(canonicalize_name, providers[name]))]


def test_the_citation_describes_this_version(root, project):
    citation = yaml.safe_load((root / "CITATION.cff").read_text(encoding="utf-8"))
    for ours, theirs in {"title": "name", "version": "version", "license": "license"}.items():
        assert citation[ours] == project[theirs]
