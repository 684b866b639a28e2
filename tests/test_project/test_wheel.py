import json
import os
import subprocess
import sysconfig
import venv
import zipfile

import pytest

from support import EXAMPLES, ROOT, python


@pytest.mark.slow
def test_the_wheel_works_away_from_the_checkout(tmp_path):
    python("-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path, cwd=ROOT)
    (wheel,) = tmp_path.glob("*.whl")
    names = zipfile.ZipFile(wheel).namelist()
    packages = {name.split("/")[0] for name in names if "dist-info" not in name}
    assert packages == {"tdma_gym", "tdma_baselines", "tdma_training"}
    assert all(f"{package}/py.typed" in names for package in packages)
    assert [name for name in names if name.endswith((".ipynb", ".html"))] == []

    # The new environment borrows our dependencies, but not the path to the checkout.
    venv.create(tmp_path / "env", symlinks=True)
    (site,) = tmp_path.glob("env/lib/*/site-packages")
    python("-m", "pip", "--python", tmp_path / "env/bin/python", "install", "--no-deps", wheel)
    (site / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    installed = set(site.rglob("*"))

    project = tmp_path / "project"
    for name in ("baselines", "training"):
        (project / name).mkdir(parents=True)
        (project / name / "__init__.py").write_text("def mine(net):\n    return net.candidates.T")
    (tmp_path / "home").touch()  # a home that even root cannot write in
    env = {"PATH": os.defpath, "HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path)}
    env |= {"PYTHONDONTWRITEBYTECODE": "1", "OMP_NUM_THREADS": "1"}

    def run(*arguments):
        command = [tmp_path / "env/bin/tdma-gym", *arguments]
        done = subprocess.run(command, cwd=project, env=env, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done

    first, second = (run("solve", EXAMPLES / "office.csv", "--clusters=3") for _ in range(2))
    assert "proved optimal" in first.stdout
    assert (first.stderr.count("compiling"), second.stderr) == (1, "")
    run("train", "--steps=1", "--episodes=4", "--validation-networks=2", "--out=run")
    scored = run(
        "evaluate", "ppo", "run", "baselines:mine", "--count=20", "--baselines=none", "--json"
    )
    assert json.loads(scored.stdout)["rows"][0]["name"] == "ppo"
    assert set(site.rglob("*")) == installed
