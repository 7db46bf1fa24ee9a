"""The source keeps to its layers, and the manual to the source."""

import ast
import re

from support import ROOT

import omamrc_jax as omamrc

PACKAGE = ROOT / "omamrc_jax"
LAYERS = ["_model", "_schedulers", "_engine", "_scenario", "_results", "_runs", "_cli"]
TREES = {path: ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py")}


def test_each_folder_imports_only_from_those_below_it():
    for path, tree in TREES.items():
        for node in ast.walk(tree):
            if (
                isinstance(node, ast.ImportFrom)
                and node.level == 2
                and (folder := str(node.module).split(".")[0]) in LAYERS
            ):
                assert LAYERS.index(folder) < LAYERS.index(path.parent.name), path


def test_no_module_reads_anothers_underscore_attributes():
    for path, tree in TREES.items():
        nodes = list(ast.walk(tree))
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)} | {
            "_replace",
            "_fields",
            "_exit",
            "_make",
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
