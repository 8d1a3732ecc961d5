import re
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

ROOT = Path(__file__).parents[2]
IMPORT = re.compile(r'^\s*import (\w+)|^\s*from (\w+)\S* import |import_module\("(\w+)', re.M)
USED_THROUGH_XARRAY = {"h5netcdf", "h5py"}


def test_the_package_depends_on_what_it_imports_and_on_nothing_else():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    declared = {re.match(r"[\w-]+", line)[0] for line in project["dependencies"]}
    source = "\n".join(path.read_text("utf-8") for path in ROOT.glob("hpvjax/**/*.py"))
    modules = {"".join(groups) for groups in IMPORT.findall(source)}
    modules -= {"hpvjax", *sys.stdlib_module_names}
    provided_by = packages_distributions()
    imported = {provided_by[name][0].lower().replace("_", "-") for name in modules}
    assert imported | USED_THROUGH_XARRAY == declared
