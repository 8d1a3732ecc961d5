import re
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs" / "architecture.md").read_text("utf-8")


def test_every_step_and_equation_is_where_the_architecture_says():
    rows = re.findall(r"^\| .* \| `(\S+)` \| `(\w+)` \|$", PAGE, re.MULTILINE)
    assert len(rows) > 20
    for module, name in rows:
        source = (ROOT / "hpvjax" / module).read_text("utf-8")
        assert re.search(rf"(def |class |^|^\[history\.){name}\b", source, re.MULTILINE), name


def test_the_folders_are_listed_in_the_order_that_is_enforced():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
    layers = settings["tool"]["importlinter"]["contracts"][0]["layers"]
    folders = [name for name in reversed(layers) if (ROOT / "hpvjax" / name).is_dir()]
    assert re.findall(r"^\| `(\w+)/` \|", PAGE, re.MULTILINE) == folders
