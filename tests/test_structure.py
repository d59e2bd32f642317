"""Rules about the code itself."""

import ast
from collections import Counter
from pathlib import Path

import torchmonte as tm


def test_a_class_name_means_one_thing():
    names = Counter(
        node.name.lstrip("_")
        for path in Path(tm.__file__).parent.rglob("*.py")
        for node in ast.parse(path.read_text("utf-8")).body
        if isinstance(node, ast.ClassDef)
    )
    assert len(names) > 50 and [name for name, count in names.items() if count > 1] == []
