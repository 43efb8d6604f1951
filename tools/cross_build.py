"""Compile and link every extension for Windows or macOS, on Linux. Nothing is run.

    pip install meson ninja Cython numpy scipy ziglang
    python tools/cross_build.py macos-arm64

It also needs pkg-config, and micromamba to fetch the target's Python from conda-forge. For
Windows it needs MinGW-w64 (Debian's g++-mingw-w64-x86-64-posix). macOS uses Zig's clang.
"""

import argparse
import shlex
import subprocess
import sys
import sysconfig
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]
VERSION = sysconfig.get_python_version()


class Target(NamedTuple):
    system: str
    cpu: str
    conda: str
    wheel: str
    zig: str | None


TARGETS = {
    "windows-gcc": Target("windows", "x86_64", "win-64", "win_amd64", None),
    "macos-arm64": Target("darwin", "aarch64", "osx-arm64", "macosx_14_0_arm64", "aarch64-macos"),
}


def run(*command):
    subprocess.run([str(word) for word in command], check=True)


def fetch(target, folder):
    """The target's own Python and NumPy, whose headers differ from those of this system."""
    if not (folder / "python").exists():
        source = ["--override-channels", "--channel=conda-forge", f"--platform={target.conda}"]
        prefix = f"--prefix={folder / 'python'}"
        run("micromamba", "create", "-qy", "--no-deps", prefix, *source, f"python={VERSION}")
    if not (folder / "site").exists():
        source = ["--only-binary=:all:", f"--platform={target.wheel}", "--no-compile"]
        run(sys.executable, "-m", "pip", "install", "-q", "-t", folder / "site", *source, "numpy")


def disguised_python(target, folder):
    """A script for this Python, which then gives Meson the target's headers and suffix."""
    python = folder / "python"
    if target.system == "windows":
        library = python / "libs" / f"python{VERSION.replace('.', '')}.lib"
        flags = f"Cflags: -I{python}/include -DMS_WIN64=\nLibs: {library}"
    else:
        flags = f"Cflags: -I{python}/include/python{VERSION}"
    for name in ("python3", f"python-{VERSION}"):
        text = f"Name: Python\nDescription: Python\nVersion: {VERSION}\n{flags}\n"
        (folder / f"{name}.pc").write_text(text)
    suffix = ".pyd" if target.system == "windows" else ".so"
    settings = sysconfig.get_config_vars() | {"LIBPC": str(folder), "EXT_SUFFIX": suffix}
    (folder / "target_settings.py").write_text(f"build_time_vars = {settings!r}\n")
    variables = [f"PYTHONPATH={folder}", "_PYTHON_SYSCONFIGDATA_NAME=target_settings"]
    script = folder / "target-python"
    script.write_text(f'#!/bin/sh\nexec env {shlex.join([*variables, sys.executable])} "$@"\n')
    script.chmod(0o755)
    return script


def cross_file(target, folder, optimize):
    if target.zig:
        zig = [sys.executable, "-m", "ziglang"]
        c, cpp = ([*zig, name, f"--target={target.zig}"] for name in ("cc", "c++"))
    else:
        c, cpp = ["x86_64-w64-mingw32-gcc"], ["x86_64-w64-mingw32-g++"]
    level = "-O0" if target.zig else "-O1"  # unoptimized, MinGW's GCC 12 crashes on AVX2 variables
    flags = [] if optimize else [level, "-g0", "-fno-sanitize=undefined"]
    path = folder / "cross.ini"
    path.write_text(f"""
[binaries]
c = {c}
cpp = {cpp}
python = '{disguised_python(target, folder)}'
pkg-config = 'pkg-config'

[built-in options]
c_args = {flags}
cpp_args = {flags}

[properties]
pkg_config_libdir = '{folder}'
numpy-include-dir = '{folder}/site/numpy/_core/include'

[host_machine]
system = '{target.system}'
cpu_family = '{target.cpu}'
cpu = '{target.cpu}'
endian = 'little'
""")
    return path


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("target", choices=TARGETS)
    parser.add_argument("--folder", type=Path, default=ROOT / "build", help="where to work")
    parser.add_argument("--optimize", action="store_true", help="as in a release, which is slower")
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()

    target, folder = TARGETS[arguments.target], arguments.folder.resolve() / arguments.target
    folder.mkdir(parents=True, exist_ok=True)
    fetch(target, folder)
    build = folder / ("optimized" if arguments.optimize else "quick")
    if not (build / "build.ninja").exists():
        machine = cross_file(target, folder, arguments.optimize)
        run("meson", "setup", "--cross-file", machine, build, ROOT)
    run("ninja", "-C", build, f"-j{arguments.jobs}")


if __name__ == "__main__":
    main()
