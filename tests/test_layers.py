import ast

import networkx

from tests.commands import ROOT

LAYERS = """paper cli api job groups single specify output report model impute select shrink estimate plan
    variance penalty solve survey sources likelihood controls distribution cases engine table options"""


def imports():
    for path in (ROOT / "loglin_spark").glob("*/**/*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                for name in (
                    [node.module]
                    if isinstance(node, ast.ImportFrom)
                    else [alias.name for alias in node.names]
                ):
                    yield path.relative_to(ROOT).parts[1], name.split(".")


def test_imports_point_down():
    rank = {part: number for number, part in enumerate(LAYERS.split())}
    ours = {(part, name[1]) for part, name in imports() if name[0] == "loglin_spark" and name[1:]}
    assert len(ours) > 30
    assert [(part, other) for part, other in ours if rank.get(other, len(rank)) < rank[part]] == []


def test_only_the_engine_imports_pyspark():
    assert {part for part, name in imports() if name[0] == "pyspark"} == {"engine"}


def test_no_files_import_each_other_in_a_circle():
    graph = networkx.DiGraph()
    for path in (ROOT / "loglin_spark").glob("*/**/*.py"):
        own = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                names = [node.module, *(f"{node.module}.{alias.name}" for alias in node.names)]
                graph.add_edges_from((own, name) for name in names)
    assert graph.number_of_edges() > 1000 and list(networkx.simple_cycles(graph)) == []
