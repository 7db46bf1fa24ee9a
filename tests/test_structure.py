"""The source keeps to its layers, and the manual to the source."""

import ast
import re
import sys

from support import ROOT, command

import omamrc_jax as omamrc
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


def test_the_engine_and_what_it_stands_on_name_no_option_and_no_strategy():
    everyday = {
        "frames",
        "strategies",
        "rates",
        "sources",
        "precision",
        "seed",
        "sampling",
        "vary",
        "parameters",
    }
    words = "|".join([*HELP.keys() - everyday, *BUILT_IN.keys() - {"random"}, "rayleigh", "chase"])
    for path in TREES:
        if path.relative_to(PACKAGE).parts[0] in ("_engine", "_xla", "_statistics"):
            assert not re.findall(rf"\b({words})\b", path.read_text(encoding="utf-8")), path


def test_no_module_reads_anothers_underscore_attributes():
    for path, tree in TREES.items():
        nodes = list(ast.walk(tree))
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)} | {
            "_replace",
            "_fields",
            "_exit",
            "_make",
            "_asdict",
        }
        own |= {
            node.attr for node in nodes if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
        }
        read = {
            node.attr for node in nodes if isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr)
        }
        assert read <= own, path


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
