import ast
from collections import Counter
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "stream_detector"

# A layer may import only those before it.
LAYERS = [
    "core",
    "schedule",
    "config",
    "controls",
    "analysis",
    "detect",
    "alerting",
    "correlate",
    "engine",
    "api",
    "ingest",
    "evaluation",
    "sources",
    "report",
    "notify",
    "act",
    "stream",
    "web",
    "worker",
    "demo",
    "cli",
    "__main__",
    "__init__",
]
MOST_MODULES = 16


def imports():
    """Each layer, with every name that it imports."""
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from ((layer, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from ((layer, f"{node.module}.{alias.name}") for alias in node.names)


def test_a_layer_imports_only_those_before_it():
    own = [(layer, name) for layer, name in imports() if name.startswith("stream_detector.")]
    assert own
    assert [
        (layer, name)
        for layer, name in own
        if LAYERS.index(name.split(".")[1]) > LAYERS.index(layer)
    ] == []


def test_only_stream_knows_kafka_faust_and_rocksdb():
    libraries = ("confluent_kafka", "aiokafka", "faust", "rocksdict")
    # The Schema Registry client speaks HTTP, and decoding belongs to `ingest`.
    registry = "confluent_kafka.schema_registry"
    knowing = {
        layer
        for layer, name in imports()
        if name.startswith(libraries) and not name.startswith(registry)
    }
    assert knowing == {"stream"}


def test_no_folder_is_a_heap():
    modules = Counter(path.parent for path in PACKAGE.rglob("*.py") if path.stem != "__init__")
    del modules[PACKAGE / "cli"]
    assert [folder for folder, count in modules.items() if count > MOST_MODULES] == []
