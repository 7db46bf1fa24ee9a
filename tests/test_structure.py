"""The source keeps to its layers, and the manual to the source."""

import ast
import re
import sys

import numpy as np
import pytest
from support import ROOT, command

import omamrc_jax as omamrc
from omamrc_jax._names import MODULATIONS
from omamrc_jax._scenario.keys import HELP
from omamrc_jax._schedulers.catalogue import BUILT_IN

PACKAGE = ROOT / "omamrc_jax"
TREES = {path: ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py")}


def allowed_imports():
    """From the table in docs/code.md, whose rows name only rows above them."""
    allowed = {}
    for folder, imports in re.findall(
        r"^\| `(_\w+|gym)` \|.*\|(.*)\|$",
        (ROOT / "docs" / "code.md").read_text(encoding="utf-8"),
        re.MULTILINE,
    ):
        named = re.findall(r"`(\w+)`", imports)
        inherited = [allowed[each] for each in named]
        allowed[folder] = set(named).union(*inherited if "imports" in imports else ())
    return allowed


def test_each_folder_imports_only_what_the_manual_allows():
    allowed = allowed_imports()
    for path, tree in TREES.items():
        for node in ast.walk(tree):
            parts = path.relative_to(PACKAGE).parts
            if isinstance(node, ast.ImportFrom) and node.level == len(parts) > 1:
                folder = str(node.module).split(".")[0]
                assert not (PACKAGE / folder).is_dir() or folder in allowed[parts[0]], path


def test_no_folder_of_the_package_has_over_15_files():
    assert max(len(list(path.parent.glob("*.py"))) for path in TREES) <= 15


def test_scenarios_results_and_statistics_load_no_jax(tmp_path):
    folders = ("_scenario", "_results", "_statistics")
    places = [path.relative_to(ROOT).with_suffix("").parts for path in TREES]
    modules = [".".join(parts) for parts in places if parts[1] in folders]
    script = f"import sys, {', '.join(modules)}; print('jax' in sys.modules)"
    assert command("", tmp_path, program=[sys.executable, "-c", script]).stdout == "False\n"


def nodes_in(*folders):
    trees = (tree for path, tree in TREES.items() if path.relative_to(PACKAGE).parts[0] in folders)
    return [node for tree in trees for node in ast.walk(tree)]


def fields(nodes):
    classes = (node for node in nodes if isinstance(node, ast.ClassDef))
    return {line.target.id for each in classes for line in each.body if isinstance(line, ast.AnnAssign)}


def attributes(nodes, use):
    return {node.attr for node in nodes if isinstance(node, ast.Attribute) and isinstance(node.ctx, use)}


def functions(nodes):
    return {node.name for node in nodes if isinstance(node, ast.FunctionDef)}


def texts(nodes):
    return {node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str)}


GENERAL = nodes_in("_engine", "_xla", "_statistics")


def knowledge_of_the_model(nodes):
    """The model's fields that these nodes read, and the options and strategies that they ask for by name.

    The general layers may use any word for what they declare themselves, as `Chains` does its `warm_up`.
    """
    declared = fields(GENERAL) | functions(GENERAL) | attributes(GENERAL, ast.Store)
    declared |= {*dir(dict), *dir(np.dtype)}  # `keys` and `kind` are not the model's alone
    foreign = fields(nodes_in("_model", "_schedulers", "_scenario", "_schemes", "_assembly")) - declared
    listings = (node for node in nodes_in("_scenario") if isinstance(node, ast.Call))
    choices = texts(each for call in listings if ast.unparse(call.func) == "one_of" for each in call.args)
    names = {*HELP, *BUILT_IN, *MODULATIONS, *choices} - {"plain"}  # which is also one of the programs
    return (attributes(nodes, ast.Load) & foreign) | (texts(nodes) & names)


def test_the_engine_and_what_it_stands_on_learn_of_the_model_only_through_their_interface():
    assert knowledge_of_the_model(GENERAL) == set()


@pytest.mark.parametrize(
    ("code", "found"),
    [
        ("workload.sampler.network.harq == 'chase'", {"network", "harq", "chase"}),
        ("workload.sampler.changing", {"changing"}),  # the model's own word for a time_correlation
        ("getattr(setting, 'alpha')", {"alpha"}),
        ("'strategy1' in workload.names", {"strategy1"}),
        ("workload.chains.shape", set()),
    ],
)
def test_a_look_past_that_interface_is_found(code, found):
    assert knowledge_of_the_model(list(ast.walk(ast.parse(code)))) == found


def test_no_module_reads_anothers_underscore_attributes():
    for path, tree in TREES.items():
        nodes = list(ast.walk(tree))
        own = functions(nodes) | attributes(nodes, ast.Store)
        read = {name for name in attributes(nodes, ast.Load) if re.match("_[a-z]", name)}
        assert read <= own | {"_replace", "_fields", "_exit", "_make", "_asdict"}, path


def test_the_manual_lists_the_whole_api_and_its_links_lead_somewhere():
    listed = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in omamrc.__all__ if f"`{name}" not in listed] == []
    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
            path = page.parent / target if target else page
            assert path.exists(), (page, target)
            titles = (
                re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE) if anchor else [""]
            )
            assert anchor in [re.sub(r"[^\w-]", "", title.lower().replace(" ", "-")) for title in titles], (
                page,
                anchor,
            )
