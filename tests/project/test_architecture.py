import re
from pathlib import Path

ROOT = Path(__file__).parents[2]


def test_every_equation_is_where_the_architecture_says():
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    rows = re.findall(r"^\| .* \| `(\S+)` \| `(\w+)` \|$", page, re.MULTILINE)
    assert len(rows) > 20
    for module, name in rows:
        source = (ROOT / "hpvjax" / module).read_text("utf-8")
        assert re.search(rf"(def |class |^|^\[history\.){name}\b", source, re.MULTILINE), name
