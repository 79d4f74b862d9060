"""An ARM64 Python with hac's dependencies, run by Debian's qemu-user.

It is unpacked from Debian's packages and from wheels into one folder. That needs no privileges, and
touches neither this machine's packages nor its Python. `python -m checks.arm64` builds it and prints its path.
"""

import os
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import platformdirs

PROJECT = Path(__file__).parent.parent
TOOLS = ("qemu-aarch64", "apt-get", "dpkg-deb")
PACKAGES = ("python3", "libstdc++6", "libgomp1")
# Without binfmt_misc the kernel cannot start an ARM program, so sys.executable must be this script.
LAUNCHER = '#!/bin/sh\nexec qemu-aarch64 -cpu neoverse-n1 -L {root} -0 "$0" {root}/usr/bin/python3 "$@"\n'


def missing():
    return [tool for tool in TOOLS if not shutil.which(tool)]


def python():
    """The emulated interpreter, which is built on first use and when the dependencies change."""
    root = Path(os.environ.get("HAC_ARM64") or platformdirs.user_cache_dir("hac-arm64")).absolute()
    launcher, stamp = root / "usr/bin/python-emulated", root / "installed.txt"
    if not launcher.exists():
        _unpack_debian(root)
        launcher.write_text(LAUNCHER.format(root=shlex.quote(str(root))), encoding="utf-8")
        launcher.chmod(0o755)
    project = tomllib.loads((PROJECT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    wanted = [*project["dependencies"], "pytest", "hypothesis", "filterpy"]
    if not stamp.exists() or stamp.read_text(encoding="utf-8") != "\n".join(wanted):
        _install_wheels(launcher, wanted)
        stamp.write_text("\n".join(wanted), encoding="utf-8")
    return launcher


def _unpack_debian(root):
    state = root / "apt"
    for name in ("lists", "archives"):
        (state / name / "partial").mkdir(parents=True, exist_ok=True)
    (state / "status").touch()
    options = {
        "APT::Architecture": "arm64",
        "APT::Architectures": "arm64",
        "Dir::State": state,
        "Dir::State::status": state / "status",
        "Dir::Cache": state,
    }
    apt = ["apt-get", "-qq", *(f"-o{key}={value}" for key, value in options.items())]
    subprocess.run([*apt, "update"], check=True)
    subprocess.run([*apt, "install", "--download-only", "--no-install-recommends", *PACKAGES], check=True)
    for package in sorted((state / "archives").glob("*.deb")):
        subprocess.run(["dpkg-deb", "--extract", package, root], check=True)
    if not (root / "lib").exists():  # from Debian 13 on, the loader is in /usr/lib alone
        (root / "lib").symlink_to("usr/lib")
    shutil.rmtree(state)


def _install_wheels(launcher, wanted):
    ask = "import os, sys; print('%d.%d' % sys.version_info[:2], os.confstr('CS_GNU_LIBC_VERSION'))"
    version, _, glibc = subprocess.check_output([launcher, "-Sc", ask], text=True).split()
    target = launcher.parent.parent / f"local/lib/python{version}/dist-packages"
    shutil.rmtree(target, ignore_errors=True)
    tags = ["manylinux2014", *(f"manylinux_2_{n}" for n in range(17, int(glibc.split(".")[1]) + 1))]
    line = [sys.executable, "-m", "pip", "install", "--quiet", "--only-binary=:all:", "--target", target]
    line += ["--python-version", version, *(f"--platform={tag}_aarch64" for tag in tags)]
    subprocess.run([*line, *wanted], check=True)


if __name__ == "__main__":
    print(python())
